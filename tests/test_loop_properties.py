"""Whatever the order of events, failures, outages, actions, stops and kills, the loop keeps its promises."""

import json
import random
from dataclasses import replace

from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

from adaptor.core.events import Events, MeasurementFailure
from adaptor.loop.analyze.analyzer import Analyzer
from adaptor.loop.knowledge import actions
from adaptor.loop.knowledge.journal import parse_entry
from adaptor.loop.machine import Loop
from adaptor.loop.phases import Phase
from adaptor.queries.audit import audit
from adaptor.stores.base import EventPage
from adaptor.study.sections import Limits
from systems import listing

BASELINE = {"x": 0.9}
GOALS = [
    {"objective": {"formula": "mean(y) + x"}, "guardrails": [{"metric": "y", "statistic": "mean", "worse_by": 0.2}]},
    {"objective": {"formula": "sum(y) / count"}, "guardrails": [{"metric": "y", "statistic": "p50", "limit": 1}]},
]


class AnyOrder(RuleBasedStateMachine):
    @initialize(
        steps=st.sampled_from([[0.3, 0.6], [1.0]]),
        watch=st.booleans(),
        approval=st.booleans(),
        workers=st.sampled_from([1, 1, 3]),
        candidates=st.sampled_from([1, 3]),
        seconds=st.sampled_from([0, 0, 3]),
        seed=st.integers(0, 99),
        goals=st.sampled_from([{}, *GOALS]),
    )
    def begin(self, steps, watch, approval, workers, candidates, seconds, seed, goals):
        self.workers, self.candidates = workers, candidates
        self.study = listing(
            0.1,
            0.5,
            0.6,
            situation={"busy": {}},
            rollout={"steps": steps},
            sampling={"samples": 12, "warmup": 1, "min_seconds": seconds, "warmup_seconds": seconds / 3},
            promotion={"samples": 16, "blocks": 4, "approval": approval},
            watch=watch,
            **{"guardrails": [{"metric": "bad", "limit": 0.4}]} | goals,
        )
        self.noise, self.now, self.busy = random.Random(seed), 0.0, False
        self.entries, self.stream, self.rejections, self.under_way = [], Events(), [], []
        self.loop = Loop(Analyzer())
        self.loop.open_round(self.study, [], [], [], 0)
        self.start()

    def start(self):
        self.loop.start(Limits(silence=10), self.study.watch, self.now, self.workers, None, self.candidates)
        self.store()

    def store(self):
        self.entries += [parse_entry(entry.model_dump_json()) for entry in self.loop.drain()]

    @precondition(lambda self: self.loop.running)
    @rule(
        batches=st.integers(1, 40),
        size=st.integers(1, 30),
        late=st.integers(0, 9),
        trouble=st.sampled_from([None, None, None, "harm", "slow", "junk"]),
    )
    def serve(self, batches, size, late, trouble):
        for _ in range(batches):
            while self.loop.wants_plan:
                self.loop.plan(self.now)
            self.store()
            self.loop.sent(None, self.now)
            self.under_way += [self.any_arm() for _ in range(size)]
            self.noise.shuffle(self.under_way)
            arms, self.under_way = self.under_way[late:], self.under_way[:late]
            batch = Events([self.event(arm, trouble) for arm in arms], [arm.tag for arm in arms])
            self.rejections += self.loop.observe(batch, self.now)
            self.stream.bodies += batch.bodies
            self.stream.tags += batch.tags
            if self.study.sampling.min_seconds:
                self.now += 0.6
                self.loop.tick(self.now)
            self.store()
            self.traffic_goes_only_where_the_journal_says()

    def any_arm(self):
        directive = self.loop.directive
        return replace(directive, split=self.noise.choice(directive.splits or [None])).arm_at(self.noise.random())

    def event(self, arm, trouble):
        x = arm.configuration["x"]
        hit = trouble if x == 0.1 else None
        y = None if hit == "junk" else self.noise.gauss(x + 2 * (hit == "slow"), 0.1)
        return json.dumps({"y": y, "bad": hit == "harm", "busy": self.busy}).encode()

    @rule()
    def change_situation(self):
        self.busy = not self.busy

    @precondition(lambda self: self.loop.running)
    @rule(what=st.sampled_from(["fail", "hold", "release", "silence", "stop"]))
    def disturb(self, what):
        if what == "fail":
            self.loop.fail(MeasurementFailure(self.any_arm().tag, "crash"), self.now)
        elif what == "silence":
            self.loop.tick(self.now)
            self.now += 11
            self.loop.tick(self.now)
        elif what == "stop":
            self.loop.stop("asked to", self.now)
        else:
            self.loop.hold("outage" if what == "hold" else None, self.now)
        self.store()

    @rule(count=st.integers(1, 4))
    def steer(self, count):
        known, choose = self.loop.state, self.noise.choice
        for _ in range(count):
            trial, job = len(known.trials) - choose([0, 0, 1]), known.jobs - choose([0, 1])
            possible = [
                *(actions.Pause(), actions.Resume(), actions.Resume(), actions.Resume(), actions.AcceptPlan()),
                actions.Resend(),
                *(kind(trial=trial) for kind in (actions.Abort, actions.Approve, actions.Approve, actions.Reject)),
                *(actions.RollBack(situation={"busy": busy}, to=0) for busy in (False, True)),
                *(actions.Propose(configuration={"x": x}) for x in (0.05, 0.3)),
                *(actions.Drop(job=job), actions.Move(job=job, place=2)),
            ]
            self.loop.act(choose(possible), self.now)
            self.store()

    @rule()
    def kill_and_restart(self):
        self.loop = Loop(Analyzer.restored(self.entries, lambda start: [self.stream[start:]]))
        self.loop.observe(self.stream[self.loop.position :], self.now)
        assert self.loop.drain() == []
        self.start()

    @invariant()
    def traffic_goes_only_where_the_journal_says(self):
        directive, promoted = self.loop.directive, [BASELINE]
        for entry in self.entries:
            if getattr(entry, "situation", None) == directive.situation:
                if entry.kind == "promoted":
                    promoted.append(entry.configuration)
                elif entry.kind == "rolled_back":
                    promoted.pop()
        assert directive.baseline.configuration == promoted[-1]
        assert len(directive.splits) <= self.workers
        for split in directive.splits:
            kinds = [entry.kind for entry in self.entries]
            last = [kind for kind in kinds if kind in ("run_started", "run_ended", "held", "released")]
            assert last[-1] in ("run_started", "released")
            assert kinds.count("paused") == kinds.count("resumed")
            if split.is_holdback:
                assert [split.control.configuration, split.candidate.configuration] == promoted[-2:]
                continue
            assert 1 <= len(split.lanes) <= self.candidates
            for lane in split.lanes:
                trial = self.loop.state.sources[lane.candidate.tag].trial
                own = [entry for entry in self.entries if getattr(entry, "trial", None) == trial]
                own = [entry for entry in own if entry.kind != "elapsed"]
                assert [entry.kind for entry in own] == ["trial_started"] + ["step_started"] * (len(own) - 1)
                assert (own[0].situation, own[0].share_at(len(own) - 1)) == (directive.situation, lane.share)
                assert split.exposure <= own[0].steps[len(own) - 1].share + 1e-12
                assert split.control.configuration == promoted[-1]
                assert own[0].phase != "confirmation" or len(directive.splits) == len(split.lanes) == 1

    @invariant()
    def the_transition_table_agrees_with_what_each_search_holds(self):
        for search in self.loop.state.searches:
            confirms = any(trial.started.phase == "confirmation" for trial in search.open_trials)
            in_order = [
                (search is not self.loop.state.latest_in(search.situation), Phase.SUPERSEDED),
                (search.alarm, Phase.ALARM_RECHECK if confirms else Phase.ALARM),
                (search.awaiting, Phase.APPROVAL),
                (search.verdict, Phase.RECHECK if confirms else Phase.WATCHING if search.watching else Phase.CONCLUDED),
                (search.end_entry, Phase.CONFIRMATION if confirms else Phase.SEARCH_ENDED),
            ]
            assert search.phase is next((phase for holds, phase in in_order if holds), Phase.SEARCH)

    @invariant()
    def nothing_is_promoted_without_a_verdict(self):
        started, won = {}, []
        for place, entry in enumerate(self.entries):
            if entry.kind == "trial_started":
                started[entry.trial] = entry
            elif entry.kind == "trial_ended" and entry.verdict and entry.verdict.better:
                if started[entry.trial].recheck and entry.code == "guardrail":
                    continue  # The promotion broke its margin, so this leads to a rollback.
                assert (entry.status, started[entry.trial].phase) == ("completed", "confirmation")
                assert entry.verdict.p <= 0.05
                assert min(entry.candidate.tested.count, entry.control.tested.count) >= 16
                won.append((started[entry.trial].situation, started[entry.trial].configuration))
            elif entry.kind == "promoted":
                won.remove((entry.situation, entry.configuration))
                assert not self.study.promotion.approval or self.entries[place - 2].action.action == "approve"

    def teardown(self):
        if hasattr(self, "loop"):
            self.loop.stop("the end", self.now)
            self.store()
            assert self.loop.directive.split is None
            assert audit(self, "test").mismatch is None

    def journal(self, _, start):
        return [entry.model_dump_json() for entry in self.entries[start:]]

    def count(self, _):
        return len(self.stream), 0

    def events(self, _):
        return iter([EventPage(self.stream, [], self.rejections)])


TestAnyOrder = AnyOrder.TestCase
TestAnyOrder.settings = settings(max_examples=45, stateful_step_count=25)
