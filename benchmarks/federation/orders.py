"""The paper's experiment: what each order costs, and how often each formula finds the best."""

import random
from concurrent.futures import ThreadPoolExecutor
from statistics import correlation, geometric_mean, mean, median

from benchmarks.federation.lab import Case, Lab, Run
from benchmarks.federation.queries import BASE, ENDPOINTS, Order
from benchmarks.report import Findings, milliseconds, progress, table, times
from proxy import optimize

# Of its 17 LargeRDFBench queries, the paper finds the fastest order in this many.
_PAPER = {"vc": 8, "uvc": 10, "wuvc": 9, "jwuvc": 15}
_SEARCHES = ("exact", "greedy")
_URLS = {name: BASE + name for name in ENDPOINTS}
_MOST_CALLS_TIMED = 150
_MOST_ORDERS_TIMED = 6
_AT_ONCE = 4

Choices = dict[Order, Order]
"""The planned order for each written one."""


def measure(lab: Lab, cases: list[Case]) -> Findings:
    variants = [(method, search) for method in _PAPER for search in _SEARCHES]
    choices: dict[tuple[str, str], list[Choices]] = {variant: [] for variant in variants}
    for case in progress("formulas", cases):
        for variant in variants:
            choices[variant].append(_choices(case, *variant))
    as_written = [{order: order for order in case.calls} for case in cases]
    rows = [("as written", "", *_scores(cases, as_written), "")]
    for method, search in variants:
        in_paper = f"{_PAPER[method]} of 17" if search == "exact" else ""
        rows.append((method, search, *_scores(cases, choices[method, search]), in_paper))
    header = ("Method", "Search", "Always best", "Best", "Calls / fewest", "Harmed", "Worst harm")
    blocks = [table((*header, "Paper"), rows, text_columns=2)]
    blocks.append(_greedy_summary(cases, choices["jwuvc", "exact"], choices["jwuvc", "greedy"]))
    blocks.append(_timing_summary(lab, cases))
    return Findings("orders", [], blocks)


def _choices(case: Case, method: str, search: str) -> Choices:
    query = case.query
    plans = {
        order: optimize(query.text(order, _URLS), method=method, search=search)
        for order in case.calls
    }
    return {order: query.order_in(plan.query, _URLS) for order, plan in plans.items()}


def _scores(cases: list[Case], choices: list[Choices]) -> tuple[str, ...]:
    shares, excesses, harms = [], [], []
    for case, chosen in zip(cases, choices, strict=True):
        excess = [case.calls[planned] / case.fewest_calls for planned in chosen.values()]
        shares.append(excess.count(1) / len(excess))
        excesses.append(geometric_mean(excess))
        harms.append(max(case.calls[to] / case.calls[written] for written, to in chosen.items()))
    return (
        f"{shares.count(1)} of {len(cases)}",
        f"{mean(shares):.0%}",
        times(geometric_mean(excesses)),
        str(sum(harm > 1.5 for harm in harms)),
        times(max(harms)),
    )


def _greedy_summary(cases: list[Case], exact: list[Choices], greedy: list[Choices]) -> str:
    same = sum(one == other for one, other in zip(exact, greedy, strict=True))
    spread = geometric_mean(case.calls[case.worst] / case.fewest_calls for case in cases)
    return (
        f"The {len(cases)} queries have {sum(len(case.calls) for case in cases):,} orders. "
        f"A query's worst order makes {times(spread)} the calls of its best (geometric mean). "
        f"With `jwuvc`, greedy search picks the same order as exact search, however the query is "
        f"written, in {same} of {len(cases)} queries (the paper: 16 of 17)."
    )


def _timing_summary(lab: Lab, cases: list[Case]) -> str:
    """Run the orders that finish soon on bare Fuseki, to show that calls stand for time."""
    jobs = [(case, order) for case in cases for order in _orders_to_time(case)]
    lab.warm_up(lab.fuseki, cases)
    # A run mostly waits, so a few at once hardly disturb each other.
    with ThreadPoolExecutor(_AT_ONCE) as pool:
        pending = [pool.submit(lab.run, lab.fuseki, *job) for job in jobs]
        names = [f"{case} {order}" for case, order in jobs]
        runs = [run.result() for _, run in zip(progress("orders", names), pending, strict=True)]
    by_query: dict[str, list[Run]] = {}
    exact = 0
    for (case, order), run in zip(jobs, runs, strict=True):
        by_query.setdefault(str(case), []).append(run)
        exact += run.calls == case.calls[order]
        if run.calls != case.calls[order]:
            lab.complain(f"{case} in order {order}: {run.calls} calls, not {case.calls[order]}")
    contested = [each for each in by_query.values() if len({run.calls for run in each}) > 1]
    if not contested:
        return "Too few orders finish soon enough to compare their times."
    agreeing = sum(
        min(each, key=lambda run: run.seconds).calls == min(run.calls for run in each)
        for each in contested
    )
    per_call = milliseconds(median(run.seconds / run.calls for run in runs))
    fit = correlation([run.calls for run in runs], [run.seconds for run in runs])
    return (
        f"{len(runs)} orders were timed on bare Fuseki: those of up to {_MOST_CALLS_TIMED} calls, "
        f"at most {_MOST_ORDERS_TIMED} a query. {exact} made exactly the predicted calls. A call "
        f"takes a median {per_call} ms, and time follows calls with r = {fit:.3f}. Of the "
        f"{len(contested)} queries with timed orders that differ in calls, the order with the "
        f"fewest was the fastest in {agreeing}."
    )


def _orders_to_time(case: Case) -> list[Order]:
    """The best order and a seeded sample of the others, if they finish soon."""
    quick = [order for order, calls in case.calls.items() if calls <= _MOST_CALLS_TIMED]
    random.Random(0).shuffle(quick)
    return sorted(quick, key=lambda order: order != case.best)[:_MOST_ORDERS_TIMED]
