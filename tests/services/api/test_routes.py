import threading

import pytest
from fastapi.testclient import TestClient

from tests.support.rig import HEALTHY, Rig
from tests.support.servers import wait_until
from twinloop_services.api import questions
from twinloop_services.api.app import create_app
from twinloop_services.api.guard import Tokens
from twinloop_services.serve.supervisor import Supervisor
from twinloop_streams.log.sqlite import SqliteLog

FLEET = "/v1/fleets/plant"
SCENARIO = {"technology": "lorawan", "devices": {"count": 5, "radius_m": 100, "period_s": 60}}


@pytest.fixture
def rig(tmp_path):
    rig = Rig(changes=HEALTHY, log=SqliteLog(tmp_path / "log.sqlite"))
    rig.run(10)
    return rig


def client_of(rig, tokens=None):
    return TestClient(create_app(rig.log, dict, tokens or Tokens()), base_url="http://127.0.0.1")


@pytest.fixture
def client(rig):
    controller = Supervisor("controller", lambda: rig.controller)
    yield client_of(rig)
    controller.close()


def test_a_fleet_shows_what_was_observed_predicted_and_learned(client):
    (fleet,) = client.get("/v1/fleets").json()["fleets"]
    assert fleet == client.get(FLEET).json()
    assert (fleet["devices"], fleet["mode"], fleet["calibration"]["version"]) == (20, "advise", 10)
    assert fleet["predicted"]["delivery_pct"] == pytest.approx(
        fleet["observed"]["delivery_pct"], abs=3
    )
    assert (
        fleet["fidelity"]["power_mw"]["calibrated"] < fleet["fidelity"]["power_mw"]["uncalibrated"]
    )
    assert [w["number"] for w in client.get(f"{FLEET}/windows?limit=3").json()["windows"]] == [
        8,
        9,
        10,
    ]


def test_devices_come_in_pages(client, rig):
    names, after = [], ""
    while after is not None:
        page = client.get(f"{FLEET}/devices", params={"limit": 7, "after": after}).json()
        names, after = names + [device["id"] for device in page["devices"]], page["next"]
    assert names == sorted(rig.fleet.devices)
    real = rig.fleet.devices["node-3"]
    totals = client.get(f"{FLEET}/devices/node-3").json()["totals"]
    assert totals == {"reports": 10, "sent": real.sent, "delivered": real.delivered}


def test_questions_are_answered_with_intervals(client):
    answer = client.post(f"{FLEET}/what-if", json={"config": {"frame_retries": 0}}).json()
    low, high = answer["intervals"]["delivery_pct"]
    assert low < answer["kpis"]["delivery_pct"] < high < 99
    assert answer["calibration_version"] == 10
    assert client.post("/v1/simulate", json=SCENARIO).json()["kpis"]["latency_ms"] == pytest.approx(
        71.936
    )


@pytest.mark.parametrize(
    ("path", "body", "status", "message"),
    [
        ("/v1/fleets/nobody/what-if", {}, 404, "no fleet 'nobody'"),
        (f"{FLEET}/what-if", {"config": {"minbe": 1}}, 422, "did you mean 'min_be'"),
        (f"{FLEET}/what-if", {"confg": {}}, 422, "did you mean 'config'"),
        (f"{FLEET}/what-if", {"devices": {"count": 10**9}}, 422, "devices.count"),
        (f"{FLEET}/rollouts", {"config": {"min_be": 7}}, 422, "at most max_be"),
        (f"{FLEET}/rollouts", {"config": {"min_be": 3}}, 409, "already has these values"),
        (f"{FLEET}/rollouts/9/approve", None, 404, "no rollout 9"),
        ("/v1/simulate", SCENARIO | {"gateways": {"positions_file": "p.csv"}}, 422, "unknown key"),
        ("/v1/simulate", {"technology": "x" * 5_000_000}, 413, "4 MiB"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_bad_request_gets_its_reason(client, path, body, status, message):
    response = client.post(path, json=body)
    assert (response.status_code, message in response.json()["detail"]) == (status, True)


def test_a_rollout_is_created_approved_and_aborted(client):
    created = client.post(
        f"{FLEET}/rollouts", json={"config": {"frame_retries": 5}, "reason": "try"}
    )
    assert (created.status_code, created.json()["status"]) == (201, "proposed")
    approved = client.post(f"{FLEET}/rollouts/1/approve").json()
    canary = next(step["device"] for step in approved["steps"] if step["state"] == "sent")
    device = client.get(f"{FLEET}/devices/{canary}").json()
    assert [device[side]["config"]["frame_retries"] for side in ("desired", "reported")] == [5, 3]
    assert client.post(f"{FLEET}/rollouts/1/approve").status_code == 409
    assert client.post(f"{FLEET}/rollouts/1/abort").json()["status"] == "rolling_back"
    (listed,) = client.get(f"{FLEET}/rollouts").json()["rollouts"]
    assert (listed["reason"], listed["outcome"]) == ("try", "an operator aborted it")
    assert client.get(f"{FLEET}/decisions").json()["decisions"][0]["action"] == "abort"


def test_a_search_is_a_job_with_progress(client):
    job = client.post(f"{FLEET}/optimize").json()
    assert (job["status"], job["progress"] < 1) == ("running", True)
    wait_until(lambda: client.get(f"{FLEET}/jobs/{job['id']}").json()["status"] == "done")
    assert "a search was requested" in client.get(f"{FLEET}/jobs/{job['id']}").json()["reason"]


def test_ingest_goes_on_while_a_question_is_being_answered(rig, monkeypatch):
    asked, ingested, real = threading.Event(), threading.Event(), questions.what_if

    def slow(*arguments, **options):
        asked.set()
        assert ingested.wait(60)
        return real(*arguments, **options)

    monkeypatch.setattr(questions, "what_if", slow)
    client = client_of(rig)
    asking = threading.Thread(target=client.post, args=[f"{FLEET}/what-if"])
    asking.start()
    assert asked.wait(60)
    rig.run()
    assert client.get(FLEET).json()["calibration"]["version"] == 11
    ingested.set()
    asking.join()


def test_tokens_separate_reading_from_operating(rig):
    client = client_of(rig, Tokens(read="look", operate="touch"))

    def status(method, path, token):
        return client.request(
            method, path, headers={"Authorization": f"Bearer {token}"}
        ).status_code

    assert [status("GET", FLEET, token) for token in ("", "wrong", "look", "touch")] == [
        401,
        401,
        200,
        200,
    ]
    assert status("POST", f"{FLEET}/what-if", "look") == 200
    assert [status("POST", f"{FLEET}/rollouts/1/abort", token) for token in ("look", "touch")] == [
        403,
        404,
    ]
    assert (status("GET", "/healthz", ""), status("GET", "/metrics", "")) == (200, 401)


@pytest.mark.parametrize(
    "header", [{"Origin": "http://other.example"}, {"Origin": "null"}, {"Host": "other.example"}]
)
def test_a_page_on_another_origin_cannot_start_a_rollout(client, rig, header):
    response = client.post(
        f"{FLEET}/rollouts", json={"config": {"frame_retries": 5}}, headers=header
    )
    assert (response.status_code, rig.rollouts) == (403, [])


@pytest.mark.parametrize(
    ("body", "kind", "message"),
    [
        ('{"config": {},}', "application/json", "not JSON, at character 14"),
        ('{"config": {}}', "application/x-www-form-urlencoded", "Content-Type: application/json"),
    ],
)
def test_a_body_that_is_not_json_is_explained(rig, body, kind, message):
    answer = client_of(rig).post(f"{FLEET}/what-if", content=body, headers={"Content-Type": kind})
    assert (answer.status_code, message in answer.json()["detail"]) == (422, True)
