"""Time and memory against the number of jumps of the bundled pendulum, for each setting of `keep`.

python examples/benchmarks/scaling.py
"""

import sys

from measuring import in_own_process, peak_megabytes, print_machine, print_table, timed

JUMPS = (10_000, 100_000, 1_000_000)


def measure(keep: str, jumps: int) -> None:
    import sthybrid

    model = sthybrid.load("impact-pendulum").replace(keep=keep, rtol=1e-8, t_end=1e7)
    sthybrid.simulate(model, max_jumps=1000)
    before = peak_megabytes()
    seconds, done = timed(lambda: sthybrid.simulate(model, max_jumps=jumps).j, 1 if jumps == JUMPS[-1] else 3)
    assert done == jumps
    print(seconds, peak_megabytes() - before)


def main() -> None:
    print_machine()
    rows = []
    for keep in ("arc", "jumps", "summary"):
        (few, _), (more, _), (most, memory) = (in_own_process(__file__, keep, jumps) for jumps in JUMPS)
        rows.append((keep, f"{more / few:.1f}", f"{most / more:.1f}", f"{most:.0f}", f"{memory:.0f}"))
    print_table(("keep", "time, 1e5 ÷ 1e4", "time, 1e6 ÷ 1e5", "seconds at 1e6", "MB added at 1e6"), rows)


if __name__ == "__main__":
    measure(sys.argv[1], int(sys.argv[2])) if sys.argv[1:] else main()
