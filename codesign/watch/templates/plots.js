// Axes and lines on a canvas. A value that is null is left out.
"use strict";

const PREFIXES = { "-15": "f", "-12": "p", "-9": "n", "-6": "µ", "-3": "m", 0: "", 3: "k", 6: "M", 9: "G" };
const MARGIN = { left: 62, right: 22, top: 6, bottom: 6, labels: 20 };

function colour(name) {
  return getComputedStyle(document.documentElement).getPropertyValue(`--${name}`);
}

// A value in a channel's unit, with the prefix that suits `size`.
function quantity(value, { unit = "", prefixed = true, factor = 1 }, size = value, precision = 6) {
  const power = prefixed && size ? 3 * Math.floor(Math.log10(Math.abs(size)) / 3 + 1e-9) : 0;
  const prefix = unit === "s" && power > 0 ? "" : PREFIXES[power];  // Nobody reads kiloseconds.
  const number = Number((value * factor / (prefix ? 10 ** power : 1)).toPrecision(precision));
  const digits = number && Math.abs(number) < 1e-3 ? number.toExponential() : String(number);
  return `${digits.replace(/^-/, "−")} ${prefix ?? ""}${unit}`.trim();
}

function extent(columns) {
  let low = Infinity, high = -Infinity;
  for (const column of columns) {
    for (const value of column) {
      if (value !== null) [low, high] = [Math.min(low, value), Math.max(high, value)];
    }
  }
  return [low, high];
}

class Axis {
  constructor(channel, { logarithmic = false, low = 0, high = 1 } = {}) {
    Object.assign(this, { channel, logarithmic, low, high, isFitted: false });
  }

  // The ends move only when the data pass them or shrink to a third, so that the picture stands still.
  fit([low, high], least = 0) {
    if (low > high) return;
    const room = Math.max(high - low, least, 1e-30);
    if (this.isFitted && low >= this.low && high <= this.high && 3 * room > this.high - this.low) return;
    const middle = (low + high) / 2;
    Object.assign(this, { low: middle - 0.6 * room, high: middle + 0.6 * room, isFitted: true });
  }

  share(value) {
    const { low, high } = this;
    return this.logarithmic ? Math.log(value / low) / Math.log(high / low) : (value - low) / (high - low);
  }

  // At most about `count` round values, each with its label.
  ticks(count) {
    const { low, high, channel } = this, ticks = [];
    if (this.logarithmic) {
      const stride = Math.ceil(Math.log10(high / low) / (count + 1));
      for (let power = Math.ceil(Math.log10(low) - 1e-9); power <= Math.log10(high) + 1e-9; power += stride) {
        ticks.push([10 ** power, quantity(10 ** power, channel)]);
      }
      return ticks;
    }
    const rough = (high - low) / count, decade = 10 ** Math.floor(Math.log10(rough));
    const steps = [0.1, 0.2, 0.5, 1, 2, 5, 10].map(multiple => multiple * decade);
    const fitting = steps.filter(each => Math.floor(high / each) > Math.ceil(low / each));  // Two or more.
    const step = fitting.find(each => 1.2 * each >= rough) ?? fitting.at(-1);
    for (let index = Math.ceil(low / step - 1e-9); index <= high / step + 1e-9; index++) {
      ticks.push([index * step, quantity(index * step, channel, Math.max(-low, high), 12)]);
    }
    return ticks;
  }
}

class Plot {
  constructor(canvas, x, y, { labelsX = true } = {}) {
    Object.assign(this, { canvas, x, y, labelsX, pen: canvas.getContext("2d") });
  }

  // Clear the canvas, and draw the grid and its labels.
  begin() {
    const { canvas, pen } = this, { clientWidth: width, clientHeight: height } = canvas;
    const pixels = [width, height].map(size => Math.round(size * devicePixelRatio));
    if (canvas.width !== pixels[0] || canvas.height !== pixels[1]) [canvas.width, canvas.height] = pixels;
    pen.setTransform(devicePixelRatio, 0, 0, devicePixelRatio, 0, 0);
    pen.clearRect(0, 0, width, height);
    this.width = width - MARGIN.left - MARGIN.right;
    this.height = height - MARGIN.top - (this.labelsX ? MARGIN.labels : MARGIN.bottom);
    Object.assign(pen, { font: "11px system-ui, sans-serif", textBaseline: "middle", textAlign: "right" });
    for (const [value, label] of this.y.ticks(Math.max(this.height / 36, 2))) {
      this.rule(null, value, "#e8ebf0");
      pen.fillStyle = "#566074";
      pen.fillText(label, MARGIN.left - 6, this.up(value), MARGIN.left - 6);
    }
    pen.textAlign = "center";
    for (const [value, label] of this.x.ticks(Math.max(this.width / 85, 2))) {
      this.rule(value, null, "#e8ebf0");
      if (this.labelsX) pen.fillText(label, this.across(value), height - 8);
    }
    Object.assign(pen, { strokeStyle: "#aab2c0", lineWidth: 1 });
    pen.strokeRect(MARGIN.left - 0.5, MARGIN.top - 0.5, this.width + 1, this.height + 1);
  }

  across(value) {
    return MARGIN.left + this.width * this.x.share(value);
  }

  up(value) {
    return MARGIN.top + this.height * (1 - this.y.share(value));
  }

  // A vertical line at `x`, or a horizontal one at `y`.
  rule(x, y, style, dashes = []) {
    const xs = x === null ? [this.x.low, this.x.high] : [x, x], ys = y === null ? [this.y.low, this.y.high] : [y, y];
    this.line(xs, ys, style, { dashes });
  }

  // The pen is lifted before each row in `gaps`.
  line(xs, ys, style, { gaps = new Set(), width = 1, dashes = [] } = {}) {
    const { pen } = this;
    pen.save();
    pen.beginPath();
    pen.rect(MARGIN.left, MARGIN.top, this.width, this.height);
    pen.clip();
    pen.beginPath();
    let isDown = false;
    ys.forEach((y, row) => {
      const exists = y !== null && xs[row] !== null;
      if (exists) pen[isDown && !gaps.has(row) ? "lineTo" : "moveTo"](this.across(xs[row]), this.up(y));
      isDown = exists;
    });
    Object.assign(pen, { strokeStyle: style, lineWidth: width, lineJoin: "bevel" });
    pen.setLineDash(dashes);
    pen.stroke();
    pen.restore();
  }

  dot(x, y, style) {
    const { pen } = this;
    pen.beginPath();
    pen.arc(this.across(x), this.up(y), 4.5, 0, 2 * Math.PI);
    pen.fillStyle = style;
    pen.fill();
  }
}
