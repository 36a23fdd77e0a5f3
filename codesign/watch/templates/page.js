// Shows what the server says, and sends it orders. Text reaches the page only as `textContent`.
"use strict";

const POLL_MS = 100, PATIENCE_MS = 3000;
// A control that was just used keeps its value for this long, while its order is on the way.
const SETTLE_MS = 800;
const GONE = "'board watch' does not answer. If it has ended, start it again and open the new address.";
// A sensor can be drawn against itself, this many updates earlier.
const EMBEDDING_DELAY = 8;

const $ = id => document.getElementById(id);
const touched = new WeakMap();
// What comes of an order is told only on the page that gave it.
const sender = String(Math.random());
let layout, view, lastMessage = "", heardAt = performance.now(), isBudgetTyped = false;
let traces, portrait, spectrum, bode, setPointKnobs, loadKnobs, gainKnob;

function add(parent, tag, properties = {}) {
  return parent.appendChild(Object.assign(document.createElement(tag), properties));
}

function write(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

// The server

async function ask(path, options = {}) {
  const response = await fetch(path + location.search, options).catch(() => null);
  if (!response) throw new Error(GONE);
  if (!response.ok) throw new Error(await response.text());
  return response;
}

async function order(name, value = null) {
  $("message").hidden = true;
  try {
    await ask(`order/${name}`, { method: "POST", body: JSON.stringify({ value, stops: view.stops, sender }) });
  } catch (error) {
    tell(`That was not done: ${error.message}`, true);
  }
}

async function stop() {
  try {
    const { stops } = await (await ask("stop", { method: "POST" })).json();
    if (view) view.stops = stops;
  } catch {
    tell("Stop did not reach 'board watch'. Use the board's stop key.", true);
  }
}

async function poll() {
  const reply = await ask(layout ? "view" : "layout").then(response => response.json()).catch(() => null);
  setTimeout(poll, POLL_MS);
  if (!reply) return showGone();
  if (layout) show(reply);
  else build(reply);
  heardAt = performance.now();
}

function checkContact() {
  if (performance.now() - heardAt > PATIENCE_MS && !document.hidden) showGone();
}

function showGone() {
  const seconds = Math.round((performance.now() - heardAt) / 1000);
  showState("no link", "The board's state is unknown. Its stop key ends control.");
  showStale(`Stale data, ${seconds} s old: ${GONE}`, true);
  $("orders").disabled = $("pause").disabled = true;
  $("save-trace").removeAttribute("href");
}

// Controls

function follow(element, property, value) {
  const isTyping = element.type === "text" && element === document.activeElement;
  if (!isTyping && !isSettling(element) && element[property] !== value) element[property] = value;
}

// It stays so while the board is busy with an order, which may be its own.
function isSettling(element) {
  const isRecent = performance.now() - (touched.get(element) ?? -Infinity) < SETTLE_MS;
  if (isRecent && view.busy && !view.job) touched.set(element, performance.now());
  return isRecent;
}

function onChange(element, action, event = "change") {
  element.addEventListener(event, () => {
    touched.set(element, performance.now());
    action(element);
  });
}

function onEntry(field, action) {
  field.addEventListener("keydown", event => event.key === "Enter" && field.blur());
  onChange(field, action);
}

// A number that is typed, with its unit, or dragged.
class Knob {
  constructor(parent, label, [low, high], send) {
    const row = add(parent, "label", { className: "row" });
    add(row, "span", { textContent: label });
    this.text = add(row, "input", { type: "text", spellcheck: false });
    const step = this.step = 10 ** Math.floor(Math.log10((high - low) / 150));
    this.slider = add(parent, "input", { type: "range", ariaLabel: `Slider for ${label}` });
    this.reach([low, high]);
    this.slider.value = Math.round((low + high) / 2 / step);
    onEntry(this.text, () => send(this.wanted = this.text.value));
    onChange(this.slider, () => send(this.wanted = (this.slider.value * step).toPrecision(12)), "input");
  }

  reach([low, high]) {
    Object.assign(this.slider, { min: Math.ceil(low / this.step - 1e-6), max: Math.floor(high / this.step + 1e-6) });
  }

  show(number, placeholder = "") {
    if (![this.text, this.slider].some(isSettling)) this.wanted = number ? String(number.value) : null;
    follow(this.text, "value", number?.text ?? "");
    this.text.placeholder = placeholder;
    if (number) follow(this.slider, "value", String(Math.round(number.value / this.step)));
  }
}

function buildControls() {
  const controls = layout.controls.map(place => layout.sensors[place]);
  const present = index => String(view.readings[layout.controls[index]]?.value ?? "");
  const aim = () => order("set_point", setPointKnobs.map((knob, index) => knob.wanted ?? present(index)));
  const push = () => order("push", loadKnobs.map(knob => knob.wanted));
  setPointKnobs = controls.map(each => new Knob($("set-point"), `Set point of ${each.name}`, each.reach, aim));
  loadKnobs = layout.actuators.map(each => new Knob($("load"), `Load on ${each.name}`, [-each.load, each.load], push));
  gainKnob = new Knob($("gain"), "Gain K", [-layout.widest_gain, layout.widest_gain], text => order("gain", text));
  $("gain").title = "The share of the error that is left after a horizon";
  const gains = pidFields(), hasMatrices = controls.length * layout.actuators.length > 1;
  for (const field of gains) onEntry(field, () => order("pid", gains.map(each => each.value)));
  $("pid").classList.toggle("matrices", hasMatrices);
  write($("pid-hint"), `u = P e + I ∫e dt + D de/dt, in SI units. The filter is D's time constant.${hasMatrices ? " A semicolon ends each actuator's row." : ""}`);
  for (const name of layout.tasks) add($("task"), "option", { value: name, textContent: name });

  onChange($("control"), box => (box.checked ? order("switch_on") : stop()));
  onChange($("task"), list => (list.value ? order("task", list.value) : aim()));
  for (const name of ["learn", "freeze", "pause", "repeat"]) onChange($(name), box => order(name, box.checked));
  $("take-over").onclick = () => order("switch_on");
  $("restart-plant").onclick = () => order("restart_plant");
  $("save-model").onclick = () => order("save_model");
  $("measure").onclick = () => order("measure");
  $("budget").oninput = () => (isBudgetTyped = true);
  $("tune").onclick = () => order("tune", $("budget").value);
  $("load-model").onclick = () => $("model-file").click();
  onChange($("model-file"), async input => {
    const [file] = input.files;
    if (file?.size > layout.largest_file) {
      const [size, most] = [file.size, layout.largest_file].map(bytes => `${Number((bytes / 1e6).toPrecision(3))} MB`);
      tell(`${file.name} has ${size}, and a model at most ${most}. Choose a file that train, tune or Save model wrote.`, true);
    } else if (file) await order("model", [file.name, await file.text()]);
    input.value = "";
  });
  $("simulated").hidden = !layout.virtual;
  $("own-core").hidden = layout.programmable;
  $("measure").hidden = !layout.programmable;
  $("learning").hidden = !layout.adapts;
  $("tune").disabled = $("budget").disabled = !layout.programmable;
}

function pidFields() {
  return [...$("pid").querySelectorAll("input")];
}

function showControls() {
  const { model, job } = view;
  $("orders").disabled = Boolean(job) || view.state === "no link";
  $("pause").disabled = false;
  if (!$("save-trace").href) $("save-trace").href = `trace.csv${location.search}`;
  $("control").disabled = !model && !view.on;
  $("found").hidden = !view.found || Boolean(job);
  $("take-over").disabled = $("save-model").disabled = $("learn").disabled = !model;
  $("freeze").disabled = !(model?.learns && view.on);
  write($("model"), model ? `${model.method}, ${model.name}` : "None yet: load a model, or tune one.");
  write($("tune-hint"), tuneHint());
  const boxes = { control: view.on || job, learn: model?.learns, pause: view.paused, repeat: view.repeats };
  boxes.freeze = view.frozen && !$("freeze").disabled;
  for (const [id, checked] of Object.entries(boxes)) follow($(id), "checked", Boolean(checked));
  follow($("task"), "value", view.task);
  setPointKnobs.forEach((knob, index) => knob.show(view.set_point?.[index], "moving"));
  loadKnobs.forEach((knob, index) => knob.show(view.load[index]));
  if (job === "tuning") isBudgetTyped = false;
  if (!isBudgetTyped) follow($("budget"), "value", view.budget);
  showGains(model ?? {});
}

function showGains({ gain = null, gain_range: known, pid }) {
  $("pid").hidden = !pid;
  if (pid) pidFields().forEach((field, index) => follow(field, "value", pid[index]));
  $("gain").hidden = $("gain-hint").hidden = gain === null;
  gainKnob.reach(known ?? [-layout.widest_gain, layout.widest_gain]);
  const number = typeof gain === "number" ? { value: gain, text: String(Number(gain.toPrecision(4))) } : null;
  gainKnob.show(number, "a matrix");
  const range = known
    ? `From ${known[0]} to ${known[1]}, it holds the tasks' working points in simulation.`
    : "No range is known to hold, so a change either way may lose the plant.";
  write($("gain-hint"), `A lower K acts harder. ${range}`);
}

function tuneHint() {
  if (!layout.programmable) return "Tuning needs the programmable firmware.";
  if (view.job === "tuning") return "Stop ends it.";
  if (layout.swept !== null) return "It starts by sweeping for the resonance.";
  return view.on && !view.found ? "It starts from the model in control." : "It starts by exciting the plant in open loop.";
}

// Plots

function addTrace(name, kind, channel, { extra = "", className = "" } = {}) {
  const box = add($("traces"), "div", { className: `trace ${className}` });
  const bar = add(box, "div", { className: "bar" });
  add(bar, "b", { className: `key ${kind}`, textContent: name });
  const reading = add(bar, "span", { className: "reading" });
  if (extra) add(bar, "span", { className: "key target", textContent: extra });
  const canvas = add(add(box, "div", { className: "plot" }), "canvas");
  const [low, high] = channel.reach;
  const plot = new Plot(canvas, new Axis({ unit: "s" }), new Axis(channel, { low, high }), { labelsX: false });
  return { plot, reading, channel, kind, style: colour(kind) };
}

function buildPlots() {
  const { sensors, actuators, controls } = layout, channels = [...sensors, ...actuators];
  const targetOf = place => (controls.includes(place) ? channels.length + controls.indexOf(place) : null);
  traces = [
    ...sensors.map((each, place) => {
      const options = controls.includes(place) ? { extra: "target", className: "controlled" } : {};
      return { ...addTrace(each.name, "sensor", each, options), place, target: targetOf(place) };
    }),
    ...controls.map(place => {
      const each = sensors[place], half = (each.reach[1] - each.reach[0]) / 2;
      const trace = addTrace(`Error in ${each.name}`, "error", { ...each, reach: [-half, half] });
      return { ...trace, place, target: targetOf(place) };
    }),
    ...actuators.map((each, index) => {
      return { ...addTrace(`Command ${each.name}`, "command", each), place: sensors.length + index, target: null };
    }),
  ];
  traces.at(-1).plot.labelsX = true;
  for (const rows of [1, 4, 20].map(part => layout.rows / part)) {
    add($("span"), "option", { value: rows, textContent: quantity(rows * layout.period, { unit: "s" }) });
  }

  const choices = [
    ...channels.map((channel, place) => ({ label: channel.name, channel, place, delay: 0 })),
    ...sensors.map((channel, place) => {
      return { label: `${channel.name}[${EMBEDDING_DELAY}]`, channel, place, delay: EMBEDDING_DELAY };
    }),
  ];
  portrait = { choices, plot: new Plot($("portrait"), new Axis({}), new Axis({})) };
  for (const list of [$("portrait-x"), $("portrait-y")]) {
    for (const { label } of choices) add(list, "option", { textContent: label });
  }
  $("portrait-y").selectedIndex = sensors.length > 1 ? 1 : channels.length;
  if (layout.swept !== null) {
    [$("portrait-x").selectedIndex, $("portrait-y").selectedIndex] = [layout.swept, controls[0]];
    write($("portrait-title"), "Sweep");
    $("lock-card").hidden = false;
  }

  const logarithmic = { logarithmic: true, low: 1e-6 }, nyquist = 0.5 / layout.period;
  const hertz = new Axis({ unit: "Hz" }, { ...logarithmic, low: nyquist / 512, high: nyquist });
  spectrum = new Plot($("spectrum"), hertz, new Axis({}, logarithmic));
  for (const place of controls) {
    add($("spectrum-of"), "option", { textContent: sensors[place].name });
    const figure = add($("rms"), "div");
    add(figure, "span", { textContent: sensors[place].name });
    add(figure, "output");
  }
  $("spectrum-of").hidden = controls.length === 1;
  bode = [["bode-gain", "dB"], ["bode-phase", "°"]].map(([id, unit]) => {
    return new Plot($(id), new Axis({ unit: "Hz" }, logarithmic), new Axis({ unit, prefixed: false }));
  });
}

function fit(axis, channel, columns) {
  axis.channel = channel;
  axis.fit($("full-range").checked ? channel.reach : extent(columns), 12 * channel.step);
}

function showTraces(columns, gaps) {
  const rows = columns[0].length, times = columns[0].map((_, row) => (row - rows + 1) * layout.period);
  for (const { plot, reading, channel, kind, style, place, target } of traces) {
    const wanted = target === null ? [] : columns[target], isError = kind === "error";
    const values = columns[place].map((value, row) => {
      if (!isError) return value;
      const error = value - wanted[row], { turn } = channel;
      return wanted[row] === null ? null : error - (turn && turn * Math.round(error / turn));
    });
    Object.assign(plot.x, { low: -$("span").value * layout.period, high: 0 });
    fit(plot.y, channel, [values, isError ? [0] : wanted]);
    plot.begin();
    for (const row of gaps) plot.rule(times[row], null, "#566074", [2, 4]);
    if (kind === "command") for (const limit of channel.reach) plot.rule(null, limit, "#b3261e", [6, 4]);
    if (!isError) plot.line(times, wanted, colour("target"), { gaps, width: 5 });
    plot.line(times, values, style, { gaps, width: target !== null && !isError ? 1.6 : 1.2 });
    if (!isError) write(reading, view.readings[place]?.text ?? "");
  }
}

function showPortrait(columns, gaps) {
  const { plot, choices } = portrait;
  const [xs, ys] = [[plot.x, $("portrait-x")], [plot.y, $("portrait-y")]].map(([axis, list]) => {
    const { channel, place, delay } = choices[list.selectedIndex];
    const values = columns[place].map((_, row) => columns[place][row - delay] ?? null);
    for (const row of gaps) values.fill(null, row, row + delay);
    if (axis.channel !== channel) axis.isFitted = false;
    fit(axis, channel, [values]);
    return values;
  });
  plot.begin();
  plot.line(xs, ys, colour("sensor"), { gaps });
  if (xs.length && xs.at(-1) !== null && ys.at(-1) !== null) plot.dot(xs.at(-1), ys.at(-1), colour("error"));
}

// The last spectrum with control off stays behind the present one, to show what control takes away.
function showSpectrum() {
  const index = $("spectrum-of").selectedIndex, channel = layout.sensors[layout.controls[index]];
  const present = view.spectra[index], off = view.spectra_off[index];
  const curves = [[off, "off"], [present, "error"]].filter(([curve]) => curve);
  const [low, high] = extent(curves.map(([curve]) => curve.density.filter(density => density > 0)));
  if (low <= high) {
    const top = 10 ** Math.ceil(Math.log10(high)), bottom = 10 ** Math.floor(Math.log10(low));
    Object.assign(spectrum.y, { high: top, low: Math.min(Math.max(bottom, top / 1e8), top / 100) });
  }
  spectrum.y.channel = { ...channel, unit: `${channel.unit}/√Hz` };
  spectrum.begin();
  for (const [curve, name] of curves) spectrum.line(curve.hertz, curve.density, colour(name), { width: 1.5 });
  $("spectrum-off").hidden = !off;
  $("spectrum-on").hidden = !present;
  write($("spectrum-on"), view.paused ? "paused" : view.on ? "control on" : "as in the traces");
  const tones = (view.on ? present : present ?? off)?.tones ?? [];
  write($("tones"), tones.length ? `Tones, RMS: ${tones.join(", ")}` : "");
}

// Where the coherence is low, a curve is grey.
function showBode() {
  const wasHidden = $("bode").hidden;
  $("bode").hidden = !view.bode;
  if (!view.bode) return;
  if (wasHidden && view.sender === sender) $("bode").scrollIntoView({ block: "nearest" });
  const { hertz, gains, phases, sensitivity, sure, margins, outdated } = view.bode;
  const onlySure = values => values.map((value, row) => (sure[row] ? value : null));
  write($("margins"), margins);
  $("unsure").hidden = sure.every(Boolean);
  $("bode-outdated").hidden = !outdated;
  $("bode").classList.toggle("outdated", outdated);
  for (const [plot, curves, critical] of [[bode[0], [...gains, sensitivity], 0], [bode[1], phases, -180]]) {
    Object.assign(plot.x, { low: hertz[0], high: hertz.at(-1) });
    plot.y.fit(extent([...(sure.includes(true) ? curves.map(onlySure) : curves), [critical]]), 20);
    plot.begin();
    plot.rule(null, critical, "#566074", [6, 4]);
    for (const curve of curves) {
      plot.line(hertz, curve, colour("off"));
      plot.line(hertz, onlySure(curve), colour(curve === sensitivity ? "error" : "sensor"), { width: 2 });
    }
  }
}

// The whole page

function build(given) {
  layout = given;
  write($("name"), layout.name);
  write($("source"), layout.source);
  buildControls();
  buildPlots();
}

function showState(state, detail) {
  $("state").dataset.state = state;
  write($("state"), state);
  write($("detail"), detail);
  document.title = `${state}: ${layout?.name ?? "board watch"}`;
}

function showStale(text, isCutOff) {
  $("stale").hidden = !text;
  write($("stale"), text);
  document.body.classList.toggle("stale", Boolean(text) && (isCutOff || !view.paused));
  document.body.classList.toggle("cut-off", isCutOff);
}

function tell(text, hasFailed) {
  Object.assign($("message"), { textContent: text, hidden: !text, className: hasFailed ? "failed" : "" });
}

function showTuning() {
  const list = $("tuning-lines"), lines = view.tuning_lines;
  Object.assign($("progress"), { hidden: !view.job, value: view.progress });
  if (list.textContent === lines.join("")) return;
  const isFollowed = view.job || list.textContent;
  list.replaceChildren();
  for (const line of lines) add(list, "li", { textContent: line });
  const side = document.querySelector("aside");
  if (isFollowed) side.scrollTop = side.scrollHeight;
}

function showLock() {
  const texts = Object.entries(view.lock ?? {}).flat(), list = $("lock");
  texts.forEach((text, index) => write(list.children[index] ?? add(list, index % 2 ? "dd" : "dt"), text));
}

function show(newest) {
  view = newest;
  showState(view.state, view.detail);
  showStale(view.stale, view.state === "no link");
  const message = `${view.orders} ${view.message}`;
  if (message !== lastMessage && view.sender === sender) tell(view.message, view.failed);
  lastMessage = message;
  showControls();
  showTuning();
  showLock();
  $("rms").querySelectorAll("output").forEach((output, index) => {
    write(output, view.rms[index]?.text ?? "–");
    output.dataset.value = view.rms[index]?.value ?? NaN;
  });
  write($("rms-rows"), view.rms_rows ? `over the last ${view.rms_rows} updates` : "");
  const first = Math.max(view.columns[0].length - $("span").value, 0);
  const columns = view.columns.map(column => column.slice(first));
  const gaps = new Set(view.gaps.map(row => row - first).filter(row => row > 0));
  showTraces(columns, gaps);
  showPortrait(columns, gaps);
  showSpectrum();
  showBode();
}

$("stop").onclick = stop;
$("message").onclick = () => tell("");
addEventListener("keydown", event => event.key === "Escape" && stop());
setInterval(checkContact, 500);
poll();
