/* The atoms that a pass can evaluate. exp and log are within 1 ulp, down to underflow. */

/* The first has trailing zeros, so that its multiples by an exponent are exact. */
static const double LN2_HIGH = 0x1.62e42fefp-1, LN2_LOW = 0x1.473de6af278edp-34;
static const double ROUNDER = 0x1.8p52; /* adding it leaves an integer in the low bits */

INLINE Vec power_of_two(Vec rounded) { return (Vec)(((Bits)rounded + 1023) << 52); }

/* eᵗ = 2ᵏeʳ with |r| ≤ ½ log 2, by Taylor's series to r¹³. */
INLINE Vec exponential(Vec t) {
    t = at_most(at_least(t, -746), 710);
    Vec k = FUSED(t, splat(0x1.71547652b82fep0), splat(ROUNDER)) - ROUNDER;
    Vec r = FUSED(k, splat(-LN2_LOW), FUSED(k, splat(-LN2_HIGH), t));
    Vec s = r * r, odd = splat(1 / 6227020800.0), even = splat(1 / 479001600.0);
    odd = FUSED(odd, s, splat(1 / 39916800.0)), even = FUSED(even, s, splat(1 / 3628800.0));
    odd = FUSED(odd, s, splat(1 / 362880.0)), even = FUSED(even, s, splat(1 / 40320.0));
    odd = FUSED(odd, s, splat(1 / 5040.0)), even = FUSED(even, s, splat(1 / 720.0));
    odd = FUSED(odd, s, splat(1 / 120.0)), even = FUSED(even, s, splat(1 / 24.0));
    odd = FUSED(odd, s, splat(1 / 6.0)), even = FUSED(even, s, splat(1 / 2.0));
    Vec series = 1 + FUSED(s, FUSED(odd, r, even), r);
    /* In two factors, since 2ᵏ itself may be beyond the range. */
    Vec half = FUSED(k, splat(0.5), splat(ROUNDER));
    return series * power_of_two(half) * power_of_two((k - (half - ROUNDER)) + ROUNDER);
}

/* k log 2 + log(1 + f) + tiny, for √½ ≤ 1 + f ≤ √2. With s = f/(2 + f), the logarithm is
   2 artanh s, and 2s = f − f²/2 + sf²/2. */
INLINE Vec reduced_logarithm(Vec k, Vec f, Vec tiny) {
    Vec s = f / (2 + f), z = s * s, w = z * z, half_square = 0.5 * f * f;
    Vec odd = splat(2 / 19.0), even = splat(2 / 21.0);
    odd = FUSED(odd, w, splat(2 / 15.0)), even = FUSED(even, w, splat(2 / 17.0));
    odd = FUSED(odd, w, splat(2 / 11.0)), even = FUSED(even, w, splat(2 / 13.0));
    odd = FUSED(odd, w, splat(2 / 7.0)), even = FUSED(even, w, splat(2 / 9.0));
    odd = FUSED(odd, w, splat(2 / 3.0)), even = FUSED(even, w, splat(2 / 5.0));
    Vec rest = FUSED(s, FUSED(z, FUSED(even, z, odd), half_square), FUSED(k, splat(LN2_LOW), tiny));
    return FUSED(k, splat(LN2_HIGH), f - (half_square - rest));
}

/* log(a) + tiny, for a finite a > 0. */
INLINE Vec logarithm(Vec a, Vec tiny) {
    const uint64_t root_half = 0x3fe6a09e667f3bcd, one = 0x3ff0000000000000;
    Mask faint = (Mask)(a < 0x1p-1022);
    Bits moved = (Bits)where(faint, a * 0x1p54, a) + (one - root_half);
    Vec k = (Vec)((moved >> 52) | (Bits)splat(0x1p52)) -
            where(faint, splat(0x1p52 + 1077), splat(0x1p52 + 1023));
    return reduced_logarithm(k, (Vec)((moved & 0xfffffffffffff) + root_half) - 1, tiny);
}

/* log(1 + e), for 0 ≤ e ≤ 1. Above √2, half of 1 + e is 1 + (e − 1)/2, which is exact from ½ on. */
INLINE Vec log_of_one_plus(Vec e) {
    Mask high = (Mask)(e > 0.4142135623730951);
    Vec f = where(high, (e - 1) / 2, e), lost = where(high, e - (2 * f + 1), splat(0));
    return reduced_logarithm(where(high, splat(1), splat(0)), f, 0.7 * lost);
}

/* Φ(−x)/Φ′(x) for the normal distribution, and x ≥ 0. Times 1 + x, it is a polynomial in
   y = (x − 5)/(x + 5): the one that interpolates it at Chebyshev's 24 points of [−1, 1]. */
INLINE Vec mills_ratio(Vec x) {
    static const double falling[] = {
        -0x1.12d2d3ff399d1p-30, -0x1.85105e5f8702dp-31, 0x1.83a2674aa4819p-27,
        0x1.3879975f31eb4p-27,  -0x1.4fe95878cba8ap-24, -0x1.1b03254ee3156p-24,
        0x1.089e347f5074fp-21,  0x1.582fccf6cfcc5p-22,  -0x1.b7fa473131193p-19,
        -0x1.7aae683b85838p-23, 0x1.7d030eb79fc59p-16,  -0x1.a02c40ee417e8p-16,
        -0x1.19cdbcf0574d4p-13, 0x1.df3ecb35eac4bp-12,  0x1.47aba4bb43763p-16,
        -0x1.1355f4906213ep-8,  0x1.0bd973aaee055p-6,   -0x1.37838b3a21d25p-5,
        0x1.f7d96e0d9979ap-5,   -0x1.0f103e712eebfp-4,  0x1.9ac85788f4051p-6,
        0x1.3e97eaf5f2f84p-4,   -0x1.d5fd8ffd0f1a1p-3,  0x1.28273b50efa76p+0,
    };
    Vec y = 1 - 10 / (x + 5), square = y * y, odd = splat(falling[0]), even = splat(falling[1]);
    for (int k = 2; k < 24; k += 2)
        odd = FUSED(odd, square, splat(falling[k])),
        even = FUSED(even, square, splat(falling[k + 1]));
    return FUSED(odd, y, even) / (1 + x);
}

/* Φ′(x), for x ≥ 0. The square of a short number is exact, and the rest of x² is small. */
INLINE Vec normal_density(Vec x) {
    x = at_most(x, 40);
    Vec brief = (x + 0x1p32) - 0x1p32, rest = (brief - x) * (brief + x) / 2;
    Vec factor =
        FUSED(rest, FUSED(rest, FUSED(rest, splat(1 / 6.0), splat(0.5)), splat(1)), splat(1));
    return exponential(brief * brief / -2) * (factor * 0x1.9884533d43651p-2); /* 1/√(2π) */
}

typedef struct {
    Vec value, slope;
} Jet;

INLINE Jet formula(Formula which, double parameter, Vec t) {
    switch (which) {
    case LOGISTIC: {
        Vec e = exponential(-magnitude(t));
        return (Jet){at_least(t, 0) + log_of_one_plus(e),
                     where((Mask)(t > 0), splat(1), e) / (1 + e)};
    }
    case EXP: {
        Vec e = exponential(t);
        return (Jet){e, e};
    }
    case SQUARE:
        return (Jet){t * t, 2 * t};
    case HUBER: {
        Vec clipped = at_most(at_least(t, -parameter), parameter);
        return (Jet){clipped * (2 * t - clipped), 2 * clipped};
    }
    case SQUARED_HINGE:
        t = at_least(t, 0);
        return (Jet){t * t, 2 * t};
    case NEG_LOG: {
        Vec beyond = where((Mask)(t <= 0), splat(INFINITY), -t);
        Mask inside = (Mask)(t > 0) & (Mask)(t < INFINITY);
        return (Jet){where(inside, -logarithm(t, splat(0)), beyond), -1 / t};
    }
    case PROBIT: { /* on the right, the rounding of 1 − tail is put back */
        Mask right = (Mask)(t > 0);
        Vec ratio = mills_ratio(magnitude(t)), density = normal_density(magnitude(t));
        Vec tail = ratio * density, rest = where(right, 1 - tail, ratio);
        Vec lost = where(right, ((1 - rest) - tail) / rest, splat(0));
        Vec square =
            where(right, splat(0), FUSED(t / 2, t, splat(0x1.d67f1c864beb5p-1))); /* log √(2π) */
        return (Jet){square - logarithm(rest, lost), where(right, -density, splat(-1)) / rest};
    }
    case LOGISTIC_CURVATURE: {
        Vec e = exponential(-magnitude(t));
        return (Jet){e / ((1 + e) * (1 + e)), t};
    }
    case LOGISTIC_CONJUGATE: { /* for 0 ≤ t ≤ 1; the rounding of 1 − t is put back */
        Vec rest = 1 - t, safe = at_least(rest, 0x1p-53), lost = ((1 - rest) - t) / safe;
        return (Jet){t * logarithm(at_least(t, 0x1p-1022), splat(0)) + rest * logarithm(safe, lost),
                     t};
    }
    default:
        return (Jet){splat(0), t};
    }
}

static void pointwise(void *given, int part, int parts) {
    const Pointwise job = *(Pointwise *)given;
    const Size stop = job.size * (part + 1) / parts;
    for (Size i = job.size * part / parts; i < stop; i += LANES) {
        Jet jet = formula(job.formula, 0, load_some(job.t + i, stop - i));
        store_some(job.value + i, jet.value, stop - i);
        if (job.slope)
            store_some(job.slope + i, jet.slope, stop - i);
    }
}
