"""Unmodified LoRaWAN devices, and what any network server does for them.

They obey only ``LinkADRReq``, and back off as LoRaMac-node does. Their links share no code with
the twin: a slow wander, fading from frame to frame, and a noisy channel.
"""

import math
from dataclasses import dataclass, field

import numpy as np

CHANNELS_HZ = [867_100_000 + 200_000 * number for number in range(8)]
NOISY_HZ, NOISE_DB = CHANNELS_HZ[2], 8.0
PAYLOAD_BYTES, PERIOD_S = 20, 600
_AIRTIME_S = [1.810, 0.987, 0.453, 0.247, 0.134, 0.072]  # of 33 bytes, by data rate
_TX_MA = np.interp(14 - 2 * np.arange(8), [2, 7, 14], [17, 20, 28])  # by power index
_WINDOWS_MAS = 0.3 * 11.2 + 2 * 1.4  # listening and waiting, after each frame


def floor_db(rate):
    return -20 + 2.5 * rate


@dataclass
class MacDevice:
    snr_db: float  # at full power
    fading_db: float = 3.0
    wander_db: float = 2.0
    softness_db: float = 0.5  # of the edge of reception
    adr: bool = True
    refuses: object = lambda rate, index: (False, False)
    settings: tuple = (0, 0, 1)  # data rate, power index and NbTrans
    counter: int = -1
    unanswered: int = 0
    answer: tuple | None = None  # whether it took the rate, and the power
    wander: float = 0.0
    delivered: int = 0
    energy_j: float = 0.0

    def _back_off(self):
        rate, _, copies = self.settings
        self.unanswered += 1
        if self.adr and self.unanswered >= 96:
            is_slowing = self.unanswered >= 128 and self.unanswered % 32 == 0
            self.settings = max(rate - is_slowing, 0), 0, copies

    def send(self, random):
        """The SNR and the frequency of the first copy that is heard, or None."""
        self.counter += 1
        self._back_off()
        self.wander = 0.99 * self.wander + math.sqrt(1 - 0.99**2) * random.normal()
        rate, index, copies = self.settings
        heard = []
        for _ in range(copies):
            frequency_hz = CHANNELS_HZ[random.integers(8)]
            snr_db = self.snr_db - 2 * index + self.wander_db * self.wander
            snr_db += random.normal(0, self.fading_db) - NOISE_DB * (frequency_hz == NOISY_HZ)
            self.energy_j += 3.3e-3 * (_AIRTIME_S[rate] * _TX_MA[index] + _WINDOWS_MAS)
            if snr_db + random.logistic(0, self.softness_db) > floor_db(rate) - 1:
                heard.append((snr_db, frequency_hz))
        self.delivered += bool(heard)
        return heard[0] if heard else None

    def hear(self, request):
        self.unanswered = 0
        if request:
            self.answer = tuple(not each for each in self.refuses(*request[:2]))
            if self.adr and all(self.answer):
                self.settings = request


@dataclass
class Session:
    """What a server believes of a device."""

    settings: tuple = (0, 0, 1)
    history: list = field(default_factory=list)  # each uplink's counter and SNR
    pending: tuple | None = None
    refusals: int = 0
    refused_rates: list = field(default_factory=list)
    refused_powers: list = field(default_factory=list)


def copies_for(loss, copies):
    row = [1, 1, 2] if loss < 0.05 else [1, 2, 3] if loss < 0.1 else [2, 3, 3]
    return 3 if loss >= 0.3 else row[min(copies, 3) - 1]


class NetworkServer:
    """A subclass has ``decide``, ``event``, and an API."""

    def __init__(self, devices):
        self.devices = devices
        self.sessions = {name: Session() for name in devices}
        self.requests = {name: [] for name in devices}

    def note(self, name, answer, request):
        """Called for each uplink, with its answer and with the request that follows it."""

    def take_answer(self, session, answer):
        if all(answer):
            session.settings, session.history, session.refusals = session.pending, [], 0
        else:
            session.refusals += 1
            session.refused_rates += [session.pending[0]] * (not answer[0])
            session.refused_powers += [session.pending[1]] * (not answer[1])

    def uplink(self, name, now, random):
        """One packet of a device. Returns the event, if it is heard."""
        device, session = self.devices[name], self.sessions[name]
        heard, answer, rate = device.send(random), device.answer, device.settings[0]
        device.answer = None
        if heard is None:
            return None
        snr_db, frequency_hz = heard
        noise_dbm = -117 + NOISE_DB * (frequency_hz == NOISY_HZ)
        rssi_dbm = round(noise_dbm + 10 * math.log10(1 + 10 ** (snr_db / 10)))
        snr_db = round(min(snr_db, random.normal(9.5, 0.7)), 1)
        if answer and session.pending:
            self.take_answer(session, answer)
        if rate != session.settings[0]:
            session.settings, session.history = (rate, 0, 1), []
        session.history = [*session.history[-19:], (device.counter, snr_db)]
        wanted = self.decide(name, session)
        session.pending = wanted if wanted != session.settings else None
        self.note(name, answer, session.pending)
        if session.pending:
            self.requests[name].append(session.pending)
        if session.pending or device.unanswered >= 64:
            device.hear(session.pending)
        return self.event(name, now, rate, frequency_hz, rssi_dbm, snr_db)
