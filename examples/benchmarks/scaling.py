"""Time and memory against the number of jumps of the bundled pendulum, for each setting of `keep`.

    python examples/benchmarks/scaling.py

A long run is compared with the mean of ten that are a tenth as long, five before it and five after, so that
a drift in the speed of the machine affects both alike.
"""

import sys

from measuring import in_own_process, peak_megabytes, print_machine, print_table, timed


def measure(keep: str) -> None:
    import sthybrid

    model = sthybrid.load("impact-pendulum").replace(keep=keep, rtol=1e-8, t_end=1e7)

    def seconds(jumps: int) -> float:
        taken, done = timed(lambda: sthybrid.simulate(model, max_jumps=jumps).j)
        assert done == jumps
        return taken

    seconds(1000)
    before, ratios = peak_megabytes(), []
    for jumps in (10_000, 100_000):
        times = [seconds(count) for count in (*[jumps] * 5, 10 * jumps, *[jumps] * 5)]
        long = times.pop(5)
        ratios.append(long / (sum(times) / 10))
    print(*ratios, long, peak_megabytes() - before)


def main() -> None:
    print_machine()
    rows = []
    for keep in ("arc", "jumps", "summary"):
        first, second, seconds, memory = in_own_process(__file__, keep)
        rows.append((keep, f"{first:.1f}", f"{second:.1f}", f"{seconds:.0f}", f"{memory:.0f}"))
    print_table(("keep", "time, 1e5 ÷ 1e4", "time, 1e6 ÷ 1e5", "seconds at 1e6", "MB added at 1e6"), rows)


if __name__ == "__main__":
    measure(sys.argv[1]) if sys.argv[1:] else main()
