"""Run as a program of its own: sets Clarabel up, and prints the entries of its factor.

If they do not fit, it is this process that dies. It imports nothing of ours, to start quickly.
"""

import pickle
import sys

import clarabel

if __name__ == "__main__":
    P, q, A, b, described = pickle.load(sys.stdin.buffer)
    print("ready", flush=True)
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    cones = [getattr(clarabel, name)(*arguments) for name, arguments in described]
    print(clarabel.DefaultSolver(P, q, A, b, cones, settings).get_info().linsolver.nnzL)
