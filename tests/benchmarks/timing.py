"""Timing for the benchmarks. Rivals take turns, so that a noisy machine slows them alike."""

import time


def best_seconds(*functions, rounds=7, calls=20):
    best = [float("inf")] * len(functions)
    for _ in range(rounds):
        for place, function in enumerate(functions):
            function()
            start = time.perf_counter()
            for _ in range(calls):
                function()
            best[place] = min(best[place], (time.perf_counter() - start) / calls)
    return best


def timed(function):
    start = time.perf_counter()
    result = function()
    return time.perf_counter() - start, result
