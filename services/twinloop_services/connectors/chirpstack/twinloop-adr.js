// Twinloop's ADR algorithm for ChirpStack 4.6 or later. It needs nothing from Twinloop to run.
//
// A device's target is in its variables. Without one, this is ChirpStack's default algorithm.
//
//   twinloop_dr, twinloop_tx_power_index, twinloop_nb_trans
//       The target. A missing field stays as the device has it.
//   twinloop_trial
//       "FIRST LAST DR INDEX NB_TRANS". The target holds only for the frame counters from FIRST
//       to LAST. Outside them, and so after a rejoin too, the other three values take its place.

const FULL_HISTORY = 20;
const STEP_DB = 3; // of spare SNR, for which the default algorithm takes one step
const DB_PER_RATE = 2.5;
const DB_PER_INDEX = 2;
const LEAST_MARGIN_DB = 3; // that a weakened link must keep above the receiver's floor
const LEAST_HISTORY = 3; // uplinks, to know that
const BACK_OFF_GAP = 64; // after this many unheard uplinks, a device begins to help itself

export function id() {
  return "twinloop";
}

export function name() {
  return "Twinloop: targets, or else the default";
}

export function handle(req) {
  const today = { dr: req.dr, txPowerIndex: req.txPowerIndex, nbTrans: req.nbTrans };
  if (!req.adr) {
    return today; // it would acknowledge a request and ignore it, after every uplink
  }
  const history = req.uplinkHistory || [];
  const target = targetOf(req.deviceVariables || {}, history, today);
  if (target === null) {
    return withinLimits(byDefault(req, history, today), req);
  }
  return withinLimits(guarded(withinLimits(target, req), req, history, today), req);
}

function clamp(value, least, most) {
  return Math.max(least, Math.min(value, most));
}

// The fastest rate of 125 kHz, which is SF7. The wider ones have a single channel.
function fastestRate(req) {
  return Math.min(req.maxDr, req.regionCommonName === "US915" ? 3 : 5);
}

function withinLimits(settings, req) {
  const fastest = settings.dr === req.dr ? req.maxDr : fastestRate(req);
  return {
    dr: clamp(settings.dr, req.minDr, fastest),
    txPowerIndex: clamp(settings.txPowerIndex, 0, req.maxTxPowerIndex),
    nbTrans: clamp(settings.nbTrans, 1, 15),
  };
}

function wholeNumber(text, otherwise) {
  return /^\d{1,10}$/.test(text) ? Number(text) : otherwise;
}

function settingsFrom(texts, today) {
  return {
    dr: wholeNumber(texts[0], today.dr),
    txPowerIndex: wholeNumber(texts[1], today.txPowerIndex),
    nbTrans: wholeNumber(texts[2], today.nbTrans),
  };
}

function targetOf(variables, history, today) {
  if (wholeNumber(variables.twinloop_dr, null) === null) {
    return null;
  }
  if (variables.twinloop_trial !== undefined) {
    if (history.length === 0) {
      return today; // nothing tells whether the trial is over
    }
    const [first, last, ...fallback] = variables.twinloop_trial.split(" ");
    const counter = history[history.length - 1].fCnt;
    if (!(counter >= wholeNumber(first, 0) && counter <= wholeNumber(last, -1))) {
      return settingsFrom(fallback, today);
    }
  }
  const { twinloop_dr, twinloop_tx_power_index, twinloop_nb_trans } = variables;
  return settingsFrom([twinloop_dr, twinloop_tx_power_index, twinloop_nb_trans], today);
}

// A link is weakened only if the uplinks show that it can bear it.
function guarded(target, req, history, today) {
  const lossDb =
    DB_PER_RATE * (target.dr - today.dr) +
    DB_PER_INDEX * (target.txPowerIndex - today.txPowerIndex);
  const meanSnr = history.reduce((sum, each) => sum + each.maxSnr, 0) / history.length;
  const hasMargin = meanSnr - req.requiredSnrForDr - Math.max(lossDb, 0) >= LEAST_MARGIN_DB;
  const hasBackedOff = history.some(
    (each, place) => place > 0 && each.fCnt - history[place - 1].fCnt > BACK_OFF_GAP,
  );
  if (hasBackedOff) {
    // It may have gone to full power unseen. Any request would send the old index again.
    return { ...strongerOf(target, today), txPowerIndex: 0 };
  }
  return history.length >= LEAST_HISTORY && hasMargin ? target : strongerOf(target, today);
}

function strongerOf(one, other) {
  return {
    dr: Math.min(one.dr, other.dr),
    txPowerIndex: Math.min(one.txPowerIndex, other.txPowerIndex),
    nbTrans: Math.max(one.nbTrans, other.nbTrans),
  };
}

function copiesFor(history, nbTrans) {
  const missing = history.length && history[history.length - 1].fCnt - history[0].fCnt + 1 - history.length;
  const lossPct = history.length < FULL_HISTORY ? 0 : (100 * missing) / history.length;
  const row = lossPct < 5 ? [1, 1, 2] : lossPct < 10 ? [1, 2, 3] : lossPct < 30 ? [2, 3, 3] : [3, 3, 3];
  return row[clamp(nbTrans, 1, 3) - 1];
}

// A plugin cannot call the default algorithm, so it is written out here.
function byDefault(req, history, today) {
  const fastest = fastestRate(req);
  const reply = {
    dr: Math.min(today.dr, fastest),
    txPowerIndex: today.txPowerIndex,
    nbTrans: copiesFor(history, today.nbTrans),
  };
  if (history.length === 0) {
    return reply;
  }
  const bestSnr = Math.max(...history.map((each) => each.maxSnr));
  const steps = Math.trunc((bestSnr - req.requiredSnrForDr - req.installationMargin) / STEP_DB);
  const atThisPower = history.filter((each) => each.txPowerIndex === today.txPowerIndex);
  if (steps < 0 && atThisPower.length < FULL_HISTORY) {
    return reply;
  }
  const rateSteps = clamp(steps, 0, fastest - reply.dr);
  return { ...reply, dr: reply.dr + rateSteps, txPowerIndex: reply.txPowerIndex + steps - rateSteps };
}
