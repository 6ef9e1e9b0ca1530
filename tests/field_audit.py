"""Finds the fields of specs that could be ignored without failing a test.

    pytest -p tests.field_audit -m "not slow" tests/workers/kinds

After the tests have run, each field in turn is dropped from every valid spec, in a fork of this process, and the
tests that set it are run again, the quickest first. Invalid specs are left alone: a test of a refusal shows that a
field is checked, not that it is used.
"""

import contextlib
import os
import sys
from collections import defaultdict

import pytest
from _pytest.runner import runtestprotocol

from spinsmith_workers import registry
from spinsmith_workers.framework.spec import Section, Spec
from tests.workers.test_spec_fields import fields_of

MOST_TESTS = 6
"""Tests to try for a field. Slower ones that set it too are mostly about something else."""


def pytest_configure(config):
    config.pluginmanager.register(Audit())


def stated(document, value):
    """Each optional field that a document sets, as its name, the mapping that holds it, and its key."""
    if isinstance(value, Section) and isinstance(document, dict):
        for name, field in fields_of(type(value)).items():
            if (key := name.partition(".")[2]) in document:
                if document[key] != field.default:
                    yield name, document, key
                yield from stated(document[key], getattr(value, key))
    elif isinstance(value, list | tuple) and isinstance(document, list):
        for pair in zip(document, value, strict=False):
            if isinstance(pair[1], Section):
                yield from stated(*pair)


def without(node, places):
    if isinstance(node, dict):
        return {key: without(item, places) for key, item in node.items() if (id(node), key) not in places}
    return [without(item, places) for item in node] if isinstance(node, list) else node


class Audit:
    def __init__(self):
        self.setters, self.seconds, self.kinds = defaultdict(set), defaultdict(float), set()
        self.running, self.ignored, self.gaps = None, None, {}
        validate = Spec.model_validate.__func__

        def spy(cls, document, **options):
            spec = validate(cls, document, **options)
            self.kinds.add(spec.kind)
            found = list(stated(document, spec))
            for name, _, _ in found:
                self.setters[name].add(self.running)
            places = {(id(holder), key) for name, holder, key in found if name == self.ignored}
            return validate(cls, without(document, places), **options) if places else spec

        Spec.model_validate = classmethod(spy)

    def pytest_runtest_logstart(self, nodeid):
        self.running = nodeid

    def pytest_runtest_logreport(self, report):
        self.seconds[report.nodeid] += report.duration if report.passed else float("inf")

    @pytest.hookimpl(wrapper=True)
    def pytest_fixture_setup(self, fixturedef):
        """What a fixture sets counts for each test that uses it."""
        outer, self.running = self.running, fixturedef.argname
        try:
            return (yield)
        finally:
            self.running = outer

    @pytest.hookimpl(wrapper=True)
    def pytest_runtestloop(self, session):
        result = yield
        items = [item for item in session.items if self.seconds[item.nodeid] < float("inf")]
        items.sort(key=lambda item: self.seconds[item.nodeid])
        specs = [registry.job_type(kind).spec_type for kind in self.kinds & set(registry.KINDS)]
        for name, field in {n: f for spec in specs for n, f in fields_of(spec, nested=True).items()}.items():
            if field.is_required() or name.startswith("Spec."):
                continue
            tests = [item for item in items if self.setters[name] & {item.nodeid, *item.fixturenames}]
            if not tests:
                self.gaps[name] = "no test sets it in a valid spec"
            elif not self.one_fails(tests[:MOST_TESTS], name):
                self.gaps[name] = (
                    f"{min(len(tests), MOST_TESTS)} of the {len(tests)} tests that set it pass without it"
                )
        session.testsfailed += len(self.gaps)
        return result

    def one_fails(self, tests, name):
        sys.stdout.flush()
        if child := os.fork():
            return os.waitpid(child, 0)[1] != 0
        self.ignored, passed = name, False
        with contextlib.suppress(BaseException):
            passed = not any(report.failed for item in tests for report in runtestprotocol(item, log=False))
        os._exit(not passed)

    def pytest_terminal_summary(self, terminalreporter):
        terminalreporter.section(f"{len(self.gaps)} fields could be ignored")
        for name, why in sorted(self.gaps.items()):
            terminalreporter.line(f"{name}: {why}")
