"""The loop's error rates and delays, on recorded and on seeded synthetic streams. Prints Markdown tables."""

from __future__ import annotations

import argparse
import os
import time
from functools import partial
from pathlib import Path
from zlib import crc32

import calibration_cases as cases
import calibration_compare
import calibration_goals as goals
from calibration_cases import SPLIT, WHOLE, abort, aborted, evidence, promoted, promotion, watch
from calibration_rig import Rate, agrees_with_a_real_run, delay
from calibration_streams import LIMIT, SYNTHETIC, UNEVEN, recorded

ROLLOUTS = {"split": SPLIT, "whole": WHOLE}


def column(runs, outcome, case, shown=Rate.of, **options):
    return runs, lambda stream, seed: outcome(case(stream, seed, **options)), shown


def in_both(label, *arguments, **options):
    return {f"{name}{label}": column(*arguments, steps=steps, **options) for name, steps in ROLLOUTS.items()}


def delay_after_the_change(events):
    timely = [each for each in events if each > 0]
    early = f", {len(events) - len(timely)} before the change" if len(timely) < len(events) else ""
    return (delay(timely) if timely else "none") + early


def events_after_the_turn(case):
    return cases.events_to_abort(case) - cases.TURN


def false_aborts(statistic, runs):
    return in_both("", runs, aborted, abort, statistic=statistic) | in_both(
        ", baseline at the limit", runs // 2, aborted, abort, statistic=statistic, baseline_at_limit=True
    )


def by_statistic(statistics, runs, outcome, case, *shown, **options):
    columns = (in_both(f", {each}", runs, outcome, case, *shown, statistic=each, **options) for each in statistics)
    return {label: cell for each in columns for label, cell in each.items()}


OBJECTIVES, GUARDED = ("p50", "p95", "p99", "ratio"), ("rate", "mean", "p95")
TOTALLED = ("promotions", "sequential", "statistics", "shapes", "relative-aborts", "relative-evidence")

TABLES = {
    "promotions": in_both("", 300, promoted, promotion)
    | in_both(", best of 20", 80, promoted, promotion, candidates=20)
    | {
        "split, pooled": column(100, promoted, promotion, steps=SPLIT, test="pooled"),
        "before and after": (1000, cases.better_before_and_after, Rate.of),
    },
    "uneven": {
        "split, 50 to 1, 100 events": column(200, promoted, promotion, steps=(0.02,), samples=100),
        "split, 5 events": column(300, promoted, promotion, steps=SPLIT, samples=5),
        "whole, 5 events": column(300, promoted, promotion, steps=WHOLE, samples=5),
        "split, 900 events": column(200, promoted, promotion, steps=SPLIT),
    },
    "gain": in_both(", log", 100, promoted, promotion, gain=0.1)
    | in_both(", plain", 100, promoted, promotion, gain=0.1, transform="none"),
    "rate-aborts": false_aborts("rate", 160)
    | {"whole, published": column(60, aborted, abort, steps=WHOLE, rule="paper")},
    "mean-aborts": false_aborts("mean", 80),
    "timed-aborts": {
        statistic: column(
            100,
            partial(cases.aborted_in_timed_trial, planned=30, events=50_000),
            abort,
            steps=(0.5,),
            statistic=statistic,
            samples=6250,
        )
        for statistic in ("rate", "mean")
    },
    "breaches": in_both(", 26%", 50, cases.events_to_abort, abort, delay, excess=0.14)
    | {
        "whole, 26%, 5,000 planned": column(
            20, cases.events_to_abort, abort, delay, steps=WHOLE, excess=0.14, samples=5000
        ),
        "whole, turns to 40%": column(60, events_after_the_turn, cases.turning_bad, delay_after_the_change),
    },
    "evidence": {
        "rate of 5%": column(100, promoted, evidence, steps=SPLIT, rate=0.05),
        "rate at the limit": column(100, promoted, evidence, steps=SPLIT),
        "mean at the limit": column(100, promoted, evidence, steps=SPLIT, statistic="mean"),
    },
    "watching": {
        "alarm, rate of 5%": column(5, cases.first_alarm, watch, events=120_000),
        "alarm, rate at the limit": column(15, cases.first_alarm, watch, events=20_000, rate=LIMIT),
        "events to see a shift": column(
            10, cases.events_to_alarm, watch, delay_after_the_change, events=15_000, shift=0.5
        ),
        "events to see 26%": column(10, cases.events_to_alarm, watch, delay_after_the_change, events=15_000, rate=0.26),
    },
    "sequential": in_both("", 150, promoted, cases.sequential)
    | in_both(", gain", 30, promoted, cases.sequential, gain=0.1),
    "statistics": by_statistic(OBJECTIVES, 200, promoted, goals.promotion),
    "statistics-power": by_statistic(OBJECTIVES, 40, promoted, goals.promotion, gain=0.2),
    "shapes": {
        f"{each}, narrower": column(150, promoted, goals.promotion, steps=SPLIT, statistic=each, narrower=True)
        for each in ("p50", "p99")
    }
    | {
        "p99, 1,000 events": column(150, promoted, goals.promotion, steps=SPLIT, statistic="p99", events=1000),
        "p99 in a formula": column(150, promoted, goals.promotion, steps=SPLIT, statistic="p99 in a formula"),
    },
    "relative-aborts": by_statistic(GUARDED, 100, aborted, goals.relative),
    "relative-breaches": by_statistic(GUARDED, 20, cases.events_to_abort, goals.relative, delay, worse=2.0),
    "relative-evidence": {
        f"{each} at the margin": column(100, promoted, goals.relative, steps=SPLIT, statistic=each, confirms=True)
        for each in GUARDED
    }
    | {
        f"{each} unchanged": column(30, promoted, goals.relative, steps=SPLIT, statistic=each, confirms=True, worse=0)
        for each in GUARDED
    },
    "holdback": {
        "alarm in 120,000 events": column(15, cases.first_alarm, goals.holdback, events=120_000),
        "events to see a shift": column(
            10, cases.events_to_alarm, goals.holdback, delay_after_the_change, events=25_000, shift=0.75
        ),
        "events to see 26%": column(
            10, cases.events_to_alarm, goals.holdback, delay_after_the_change, events=25_000, rate=0.26
        ),
    },
    "agreement": in_both(", promotion", 1, lambda case: agrees_with_a_real_run(*case), promotion, all)
    | in_both(", abort", 1, lambda case: agrees_with_a_real_run(*case), abort, all, excess=0.14),
}


def print_conversions(runs):
    print(f"\nconversions\n\n| {runs} runs a row | promoted | events in all | most events |\n|{' --- |' * 4}")
    for rate, test in ((0.036, "sequential"), (0.036, "fixed"), (0.03, "sequential")):
        first, options = crc32(f"{rate} {test}".encode()) // 2, {"sequential": test == "sequential"}
        results = [cases.promoted_and_events(cases.conversions(first + run, rate, **options)) for run in range(runs)]
        wins, events = zip(*results, strict=True)
        print(f"| {rate:.1%}, {test} | {Rate.of(wins)} | {delay(events)} | {max(events):,} |", flush=True)


def print_searches_of_conversions(runs):
    print(f"\nvariants\n\n| {runs} runs a row | promoted | events in all | most events |\n|{' --- |' * 4}")
    for rate in (0.036, 0.03):
        first = crc32(f"search of variants {rate}".encode()) // 2
        wins, events = zip(*(cases.search_of_conversions(first + run, rate) for run in range(runs)), strict=True)
        print(f"| {rate:.1%} | {Rate.of(wins)} | {delay(events)} | {max(events):,} |", flush=True)


OTHER_TABLES = {
    "variants": (60, print_searches_of_conversions),
    "conversions": (100, print_conversions),
    "compare": (500, calibration_compare.print_table),
    "compare-statistics": (200, calibration_compare.print_other_statistics),
}


def print_table(table, streams, scale):
    columns = {label: (max(round(runs * scale), 1), *rest) for label, (runs, *rest) in TABLES[table].items()}
    print(f"\n{table}\n\n| stream | {' | '.join(columns)} |\n|{' --- |' * (len(columns) + 1)}")
    print(f"| runs a cell | {' | '.join(f'{runs:,}' for runs, _, _ in columns.values())} |")
    rates = {label: [] for label in columns}
    for name, stream in streams.items():
        for label, (runs, measure, shown) in columns.items():
            # Each cell has seeds of its own, so that one unlucky draw does not show all over a table.
            first = crc32(f"{table} {name} {label}".encode()) // 2
            rates[label].append(shown([measure(stream, first + run) for run in range(runs)]))
        print(f"| {name} | {' | '.join(str(cells[-1]) for cells in rates.values())} |", flush=True)
    if table in TOTALLED and len(streams) > 1:
        totals = (Rate(sum(each.hits for each in cells), sum(each.runs for each in cells)) for cells in rates.values())
        print(f"| all | {' | '.join(map(str, totals))} |")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--table", action="append", choices=[*TABLES, *OTHER_TABLES], help="may be repeated; by default all"
    )
    parser.add_argument("--stream", action="append", choices=["CrowdNav", "timings", *SYNTHETIC], help="likewise")
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies the number of runs")
    options = parser.parse_args()
    if not (folder := os.environ.get("ADAPTOR_REFERENCE_DATA")):
        print("Skipping the recorded streams: ADAPTOR_REFERENCE_DATA is not set.")
    streams = (recorded(Path(folder)) if folder else {}) | SYNTHETIC
    for table in options.table or [*TABLES, *OTHER_TABLES]:
        if table in OTHER_TABLES:
            runs, print_rates = OTHER_TABLES[table]
            print_rates(max(round(runs * options.scale), 1))
            continue
        if table == "uneven":
            print_table(table, UNEVEN, options.scale)
            continue
        wanted = ["CrowdNav"] if table == "gain" else options.stream or streams
        # The table of shapes needs a stream whose percentiles are known, and stay the same.
        wanted = [name for name in wanted if table != "shapes" or name in SYNTHETIC.keys() - {"drift"}]
        if chosen := {name: stream for name, stream in streams.items() if name in wanted}:
            print_table(table, chosen, options.scale)
    print(f"\n{time.process_time():.0f} s of CPU")


if __name__ == "__main__":
    main()
