"""The compiled kernels. If they cannot be built, the install goes on with their NumPy twins."""

from glob import glob

from setuptools import Extension, setup

kernels = Extension(
    "hopss_model.kernels._native",
    sources=sorted(glob("hopss_model/kernels/c/*.c")),
    depends=sorted(glob("hopss_model/kernels/c/*.h")),
    define_macros=[("Py_LIMITED_API", "0x030B0000")],
    # The proofs count every rounding, whatever flags the environment brings.
    extra_compile_args=[
        *("-std=gnu11", "-O3", "-pthread", "-fvisibility=hidden"),
        *("-fno-fast-math", "-ffp-contract=off", "-fno-math-errno"),
    ],
    extra_link_args=["-pthread"],
    libraries=["m"],
    py_limited_api=True,
    optional=True,
)
setup(ext_modules=[kernels], options={"bdist_wheel": {"py_limited_api": "cp311"}})
