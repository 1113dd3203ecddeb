from tests.support.servers import TWINLOOP, Process, Service, free_port, twinloop, wait_until

FLEET = "/v1/fleets/plant"


def reports(first, last):
    return [
        {
            "boot": "a",
            "seq": n,
            "uptime_s": 30 * n,
            "sent": 30 * n,
            "delivered": 24 * n,
            "energy_j": n / 100,
            "rssi_dbm": -80,
        }
        for n in range(first, last + 1)
    ]


def test_fed_by_mosquitto_pub_it_answers_and_survives_a_kill(mosquitto, tmp_path):
    def state():
        what_if = service.http.post(f"{FLEET}/what-if", json={"config": {"frame_retries": 3}})
        return service.get(FLEET), service.get(f"{FLEET}/devices"), what_if.json()

    with Service(
        "--fleet", "plant=factory", "--data", tmp_path, "--mqtt", mosquitto.url
    ) as service:
        service.wait_until_ready()
        for n in range(1, 5):
            for device in ("a", "b", "c"):
                mosquitto.publish(f"twin/plant/{device}/up", *reports(n, n))
        wait_until(
            lambda: (
                service.get(FLEET)["calibration"]["version"] == 4 and service.get(FLEET)["holding"]
            )
        )
        before = fleet, devices, answer = state()
        assert [d["totals"] for d in devices["devices"]] == [
            {"reports": 4, "sent": 120, "delivered": 96}
        ] * 3
        assert fleet["observed"]["delivery_pct"] == 80 < answer["kpis"]["delivery_pct"]

        service.kill()
        service.start().wait_until_ready()
        assert state() == before

        service.kill()
        mosquitto.publish("twin/plant/a/up", *reports(5, 9))
        service.start()
        wait_until(lambda: service.get(f"{FLEET}/devices/a")["totals"]["reports"] == 9)
        assert service.stop() == 0


def test_ingest_resumes_after_the_broker_forgets_its_subscriptions(mosquitto, tmp_path):  # fault 3
    with Service("--data", tmp_path, "--mqtt", mosquitto.url) as service:
        service.wait_until_ready()
        mosquitto.kill()
        wait_until(lambda: "bridge" in service.http.get("/readyz").json()["waiting"])
        assert (
            service.http.get("/readyz").status_code,
            service.http.get("/healthz").status_code,
        ) == (503, 200)
        mosquitto.start()
        service.wait_until_ready()
        mosquitto.publish("twin/unannounced/a/up", *reports(1, 1))
        wait_until(lambda: service.get("/v1/fleets/unannounced").get("devices") == 1)


def test_init_serve_and_emulate_close_the_loop_with_the_built_in_broker(tmp_path):
    assert twinloop("init", "--dir", tmp_path).returncode == 0
    config, port = tmp_path / "twinloop.toml", free_port()
    config.write_text(
        config.read_text()
        .replace("1883", str(port))
        .replace('"advise"', '"auto"\nsurrogate = "sklearn"\nbudget = 24')
    )
    emulate = [
        *TWINLOOP,
        "emulate",
        tmp_path / "factory.toml",
        "--mqtt",
        f"127.0.0.1:{port}",
        "--speed",
        "80",
    ]
    with Service(config) as service, Process(emulate):
        rollouts = "/v1/fleets/factory/rollouts"
        wait_until(
            lambda: [r for r in service.get(rollouts)["rollouts"] if r["status"] == "completed"],
            180,
        )
        assert service.get("/v1/fleets/factory")["observed"]["delivery_pct"] > 85
        second = twinloop("serve", config, "--mqtt", f"127.0.0.1:{port}")
        assert (second.returncode, "in use by another Twinloop" in second.stderr) == (2, True)
