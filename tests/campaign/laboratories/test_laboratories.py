import contextlib
import json
import socket
import socketserver
import threading
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import tank
from tank import MODEL, NOISE, TRUE, Counting, campaign

import pyomoed as oed
from pyomoed.campaign import ReferenceRig, Request

EXPERIMENT = oed.Experiment(inputs={"u": 1}, measurements=oed.Measurement("x", times=[1, 2], noise=NOISE))
SHEET = pd.DataFrame(
    {"time": [0, 1], "action": ["set", "sample"], "name": ["=1+1", "x"], "value": [-1, np.nan]}
)
REQUEST = Request(id="a-1", experiment=EXPERIMENT, sheet=SHEET)


@contextlib.contextmanager
def serving(answer):
    """A server on loopback that sends `answer(line)` and hangs up."""

    class Handler(socketserver.StreamRequestHandler):
        def handle(self):
            with contextlib.suppress(OSError):
                self.wfile.write(answer(self.rfile.readline()))

    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        try:
            yield server.server_address[1]
        finally:
            server.shutdown()


def exchange(port, line):
    with socket.create_connection(("127.0.0.1", port), 30) as connection, connection.makefile("rb") as stream:
        connection.sendall(line)
        return stream.readline()


def client(port, **options):
    return oed.TcpLaboratory("127.0.0.1", port, **{"poll": 0.005, "timeout": 60, **options})


def test_simulated_noise_is_seeded_and_has_the_stated_size():
    times = np.linspace(0.01, 6, 2000)
    request = replace(
        REQUEST, experiment=replace(EXPERIMENT, measurements=oed.Measurement("x", times=times, noise=NOISE))
    )
    table = oed.SimulatedLaboratory(MODEL, values=TRUE, seed=4).run(request)
    errors = table["x"] - tank.exact([1], times, **TRUE)
    assert (errors.mean(), errors.std()) == pytest.approx((0, 0.05), abs=0.004)
    assert Counting(seed=4).run(request).equals(table)
    assert not Counting(seed=4).run(replace(request, round=2)).equals(table)


@pytest.mark.parametrize(
    "strategy", [oed.Sequential(options=tank.QUICK), oed.Online()], ids=["whole", "steps"]
)
def test_replies_dropped_half_way_change_nothing_and_nothing_runs_twice(tmp_path, strategy):
    laboratory, cut = Counting(), set()
    with ReferenceRig(laboratory, tmp_path / "rig") as rig:

        def flaky(line):
            reply = exchange(rig.port, line)
            kind = tuple(json.loads(reply)[key] for key in ("id", "status"))
            whole = kind in cut
            cut.add(kind)
            return reply if whole else reply[: len(reply) // 2]

        with serving(flaky) as port:
            with pytest.raises(oed.LaboratoryError, match="closed before the end"):
                campaign(tmp_path / "journal", strategy=strategy).run(client(port, retries=0))
            found = campaign(tmp_path / "journal", strategy=strategy).run(client(port))
    wanted = campaign(tmp_path / "direct", strategy=strategy).run(direct := Counting())
    assert [r.experiment for r in laboratory.requests] == [r.experiment for r in direct.requests]
    assert {(r.id, "done") for r in laboratory.requests} <= cut
    pd.testing.assert_series_equal(found.fit.values, wanted.fit.values, check_exact=True)


def test_a_rig_needs_only_the_documented_fields():
    heard = []

    def rig(line):
        heard.append(json.loads(line))
        if len(heard) == 1:
            return b'{"id": "a-1", "status": "running"}\r\n'
        return b'{"id": "a-1", "status": "done", "data": {"time": [1, 2], "x": [0.5, null]}}\r\n'

    with serving(rig) as port:
        table = client(port).run(REQUEST)
    assert heard[0]["actions"][1] == {"time": 1, "action": "sample", "name": "x", "value": None}
    assert heard[1] == {"protocol": 1, "type": "fetch", "id": "a-1"}
    pd.testing.assert_frame_equal(table, pd.DataFrame({"time": [1, 2], "x": [0.5, np.nan]}))


@pytest.mark.parametrize(
    ("reply", "cause"),
    [
        (b"OK", "not JSON"),
        (b"\xff\x00\xfe", "not JSON"),
        (b"[1]", "not a JSON object"),
        (b"[" * 4000, "nested too deeply"),
        (b" " * 9000, "longer than the limit"),
        (b'{"id": "b", "status": "done"}', "\"id\" is 'b'"),
        (b'{"id": "a-1", "status": "ok"}', "\"status\" is 'ok'"),
        (b'{"id": "a-1", "status": "done"}', "a list for each column"),
        (b'{"id": "a-1", "status": "done", "data": {"time": [1], "x": []}}', "differ in length"),
        (b'{"id": "a-1", "status": "done", "data": {"x": [NaN]}}', "no finite number"),
        (b'{"id": "a-1", "status": "done", "data": {"x": [true]}}', "holds True"),
        (b'{"id": "a-1", "status": "done", "data": {"x": [1], "x": [2]}}', "given twice"),
        (b'{"id": "a-1", "status": "failed", "message": "pump 2 is dry"}', "pump 2 is dry"),
        (b'{"id": "a-1", "status": "unknown"}', "forgotten the id"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_reply_is_named(reply, cause):
    with serving(lambda _: reply + b"\n") as port, pytest.raises(oed.LaboratoryError, match=cause):
        client(port, max_bytes=8000).run(REQUEST)


def test_a_slow_and_a_silent_rig_time_out():
    with (
        serving(lambda _: b'{"id": "a-1", "status": "running"}\n') as port,
        pytest.raises(oed.LaboratoryError, match="no result for a-1 within"),
    ):
        client(port, timeout=0.1).run(REQUEST)
    with (
        socket.create_server(("127.0.0.1", 0)) as silent,
        pytest.raises(oed.LaboratoryError, match="in 2 attempts: timed out"),
    ):
        client(silent.getsockname()[1], reply_timeout=0.05, retries=1).run(REQUEST)


def test_the_reference_rig_is_on_loopback_and_remembers_across_a_restart(tmp_path):
    laboratory = Counting()
    with ReferenceRig(laboratory, tmp_path) as rig:
        assert rig._server.socket.getsockname()[0] == "127.0.0.1"
        first = client(rig.port).run(REQUEST)
    with ReferenceRig(laboratory, tmp_path) as rig:
        assert client(rig.port).run(REQUEST).equals(first)
        with pytest.raises(oed.LaboratoryError, match="for another experiment"):
            client(rig.port).run(replace(REQUEST, sheet=SHEET.assign(value=5)))
        assert "not JSON" in json.loads(exchange(rig.port, b"hello\n"))["message"]
        assert (
            json.loads(exchange(rig.port, b'{"protocol": 1, "type": "fetch", "id": "b"}\n'))["status"]
            == "unknown"
        )
        next(tmp_path.glob("*.result.json")).unlink()  # as if it had died in mid-experiment
        with pytest.raises(oed.LaboratoryError, match="will not run it again"):
            client(rig.port).run(REQUEST)
        with pytest.raises(oed.LaboratoryError, match="ModelError"):
            client(rig.port).run(replace(REQUEST, id="c", experiment=replace(EXPERIMENT, inputs={"w": 1})))
    assert [request.id for request in laboratory.requests] == ["a-1", "c"]


def test_a_half_written_file_is_never_read(tmp_path, monkeypatch):
    laboratory, data = oed.FolderLaboratory(tmp_path, timeout=0, poll=0.001), tmp_path / "a-1.data.csv"
    data.write_text("time;x\n1;0,5\n2;0,")
    with pytest.raises(oed.LaboratoryError, match=r"a-1\.done"):
        laboratory.run(REQUEST)
    assert pd.read_csv(tmp_path / "a-1.sheet.csv")["name"][0] == "'=1+1"
    (tmp_path / "a-1.done").touch()  # too early: the rest arrives while the laboratory looks
    with monkeypatch.context() as patch:
        patch.setattr("time.sleep", lambda _: data.write_text("time;x\n1;0,5\n2;0,7"))
        with pytest.raises(oed.LaboratoryError, match="No result"):
            laboratory.run(REQUEST)
    data.write_text("time;x\n1;0,5\n2;0,75\n")
    assert list(laboratory.run(REQUEST)["x"]) == [0.5, 0.75]
    (tmp_path / "a-1.DATA.TXT").touch()
    with pytest.raises(oed.LaboratoryError, match="Keep only one"):
        laboratory.run(REQUEST)


def test_an_online_run_through_a_folder_over_several_sittings(tmp_path):
    bench, options = tmp_path / "bench", {"strategy": oed.Online(), "stop": oed.Stop(rounds=1)}
    laboratory = oed.FolderLaboratory(bench, timeout=0, poll=0.001)
    for step in range(1, 4):
        with pytest.raises(oed.LaboratoryError, match="No result"):
            campaign(tmp_path / "journal", **options).run(laboratory)
        request = campaign(tmp_path / "journal", **options).ask()
        assert len(list(bench.glob("*.sheet.csv"))) == request.part == step
        Counting().run(request).to_excel(bench / f"{request.id}.data.xlsx", index=False)
        (bench / f"{request.id}.done").touch()
    found = campaign(tmp_path / "journal", **options).run(laboratory)
    wanted = campaign(tmp_path / "direct", **options).run(Counting())
    assert dict(found.fit.values) == pytest.approx(dict(wanted.fit.values), rel=1e-5)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: oed.TcpLaboratory("", 5000), "host"),
        (lambda: oed.TcpLaboratory("127.0.0.1", 70000), "65535"),
        (lambda: oed.FolderLaboratory("bench", read_options={"comma": True}), "no option comma"),
        (lambda: replace(REQUEST, id="../a"), "An id is"),
    ],
)
def test_bad_arguments(make, cause):
    with pytest.raises(oed.ExperimentError, match=cause):
        make()
