// One chart as SVG. Text only ever goes in through textContent.

const INK = "#1c2630";
const FONT = "Liberation Sans, Arial, Helvetica, sans-serif";
const ruler = document.createElement("canvas").getContext("2d");
ruler.font = `12px ${FONT}`;
const widthOf = (text) => ruler.measureText(text).width;
let clipCount = 0;

function add(parent, tag, attributes, text) {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  if (text !== undefined) node.textContent = text;
  parent?.append(node);
  return node;
}

function fitted(text, room) {
  let kept = text.length;
  const cut = () => (kept === text.length ? text : `${text.slice(0, kept >> 1)}…${text.slice(-(kept >> 1))}`);
  while (kept > 4 && widthOf(cut()) > room) kept = Math.floor(kept * 0.9);
  return cut();
}

// The positions of the points within the range, and of one more on each side so that lines run off the edge.
function inView(mark, range) {
  const all = mark.x.map((_, at) => at);
  return range ? all.filter((at) => (mark.x[at + 1] ?? Infinity) > range[0] && (mark.x[at - 1] ?? -Infinity) < range[1]) : all;
}

function unbroken(mark, positions) {
  const runs = [[]];
  for (const at of positions) {
    if (mark.x[at] !== null && mark.y[at] !== null) runs.at(-1).push(at);
    else if (runs.at(-1).length) runs.push([]);
  }
  return runs.filter((run) => run.length);
}

function strokeOf(mark) {
  const dashes = mark.dashed ? "5 4" : "none";
  const ends = { "stroke-linejoin": "round", "stroke-linecap": "round" };
  return { fill: "none", stroke: mark.colour, "stroke-width": mark.size, "stroke-dasharray": dashes, ...ends };
}

function drawMark(parent, mark, positions, x, y) {
  const group = add(parent, "g", { fill: mark.colour, "fill-opacity": mark.opacity, "stroke-opacity": mark.opacity });
  const point = (values) => (at) => `${x(mark.x[at]).toFixed(1)} ${y(values[at]).toFixed(1)}`;
  const dot = (at, r) => add(group, "circle", { cx: x(mark.x[at]).toFixed(1), cy: y(mark.y[at]).toFixed(1), r });
  const runs = unbroken(mark, positions);
  if (mark.kind === "line") {
    add(group, "path", { d: runs.map((run) => `M${run.map(point(mark.y)).join("L")}`).join(""), ...strokeOf(mark) });
    for (const run of runs) if (run.length === 1) dot(run[0], mark.size * 1.3);
  } else if (mark.kind === "bars") {
    const stems = runs.flat().map((at) => `M${point(mark.y)(at)}V${y(0).toFixed(1)}`);
    add(group, "path", { d: stems.join(""), stroke: mark.colour, "stroke-width": Math.max(x(mark.size * DAY) - x(0), 1) });
  } else if (mark.kind === "band") {
    const outline = (run) => [...run.map(point(mark.y)), ...run.map(point(mark.top)).reverse()];
    add(group, "path", { d: runs.map((run) => `M${outline(run).join("L")}Z`).join("") });
  } else {
    for (const at of runs.flat()) {
      const place = { x: x(mark.x[at]), y: y(mark.y[at]) + 4, "text-anchor": "middle", "font-size": 11 };
      if (mark.kind === "text") add(group, "text", place, mark.notes[at]);
      else if (mark.notes.length) add(dot(at, mark.size), "title", {}, mark.notes[at]);
      else dot(at, mark.size);
    }
  }
}

function drawLegend(svg, chart, left, width) {
  const marks = new Map(chart.panels.flatMap((panel) => panel.marks).map((mark) => [mark.label, mark]));
  marks.delete("");
  let [x, y] = [left, 12];
  for (const [name, mark] of marks) {
    const label = fitted(name, width - left - 30);
    if (x > left && x + 26 + widthOf(label) > width) [x, y] = [left, y + 18];
    if (mark.kind === "line") add(svg, "path", { d: `M${x} ${y}h20`, ...strokeOf(mark), "stroke-width": 2 });
    else if (mark.kind === "dots") add(svg, "circle", { cx: x + 14, cy: y, r: 4, fill: mark.colour });
    else add(svg, "rect", { x, y: y - 6, width: 20, height: 12, fill: mark.colour, opacity: mark.opacity });
    add(svg, "text", { x: x + 25, y: y + 4 }, label);
    x += 42 + widthOf(label);
  }
  return marks.size ? y + 16 : 8;
}

// `state` is the reader's choice of zoom and log scale. Returns the drawing, and where its x axis lies.
function plot(chart, width, state) {
  const svg = add(null, "svg", { "font-family": FONT, "font-size": 12, fill: INK, role: "img", "aria-label": chart.title });
  const isTime = chart.x.scale === "time";
  const everyX = chart.panels.flatMap((panel) => panel.marks.map((mark) => mark.x));
  const range = state.zoom ?? rangeOf(chart.x, everyX, isTime ? 0.008 : 0.04);
  const panels = chart.panels.map((panel) => {
    const axis = state.log && panel.y.may_be_log ? { ...panel.y, scale: "log" } : panel.y;
    const shown = panel.marks.map((mark) => inView(mark, state.zoom));
    const values = panel.marks.flatMap((mark, at) => {
      // A lower bound near zero would stretch a log axis over empty decades.
      const edges = mark.top ? (axis.scale === "log" ? [mark.top] : [mark.y, mark.top]) : [mark.y];
      return edges.map((edge) => shown[at].map((position) => edge[position]));
    });
    const limits = rangeOf(axis, values, 0.05);
    return { ...panel, axis, shown, limits, ticks: ticksOf(axis, limits, Math.max(panel.height / 32, 3)) };
  });
  const labelRoom = Math.min(Math.max(20, ...panels.flatMap((p) => p.ticks.map(([, text]) => widthOf(text)))), width * 0.42);
  const left = Math.ceil(labelRoom) + (panels.some((panel) => panel.axis.label) ? 32 : 10);
  let right = width - 14;
  if (chart.equal) {
    const shape = (panels[0].limits[1] - panels[0].limits[0]) / (range[1] - range[0]);
    panels[0].height = Math.min(panels[0].height, (right - left) * shape);
    right = left + panels[0].height / shape;
  }
  const x = scaleOf(chart.x, range, left, right);
  const xTicks = ticksOf(chart.x, range, Math.max((right - left) / (isTime ? 80 : 62), 2));
  const first = drawLegend(svg, chart, Math.min(left, 70), width);
  let bottom = first - 12;
  for (const panel of panels) {
    const top = bottom + 12;
    bottom = top + panel.height;
    const y = scaleOf(panel.axis, panel.limits, bottom, top);
    const rules = [
      ...panel.ticks.map(([value]) => `M${left} ${y(value)}H${right}`),
      ...(chart.x.ticks ? [] : xTicks.map(([value]) => `M${x(value)} ${top}V${bottom}`)),
    ];
    if (chart.grid) add(svg, "path", { d: rules.join(""), stroke: "#e9edf1" });
    add(svg, "path", { d: `M${left} ${top}V${bottom}H${right}`, stroke: "#8b97a3", fill: "none" });
    for (const [value, text] of panel.ticks) {
      add(svg, "text", { x: left - 6, y: y(value) + 4, "text-anchor": "end" }, fitted(text, labelRoom));
    }
    const upright = { transform: `translate(13 ${(top + bottom) / 2}) rotate(-90)`, "text-anchor": "middle" };
    add(svg, "text", upright, fitted(panel.axis.label, panel.height + 10));
    const id = `clip${clipCount++}`;
    add(add(svg, "clipPath", { id }), "rect", { x: left, y: top, width: right - left, height: panel.height });
    const inside = add(svg, "g", { "clip-path": `url(#${id})` });
    panel.marks.forEach((mark, at) => drawMark(inside, mark, panel.shown[at], x, y));
  }
  for (const [value, name] of xTicks) {
    const text = chart.x.ticks ? fitted(name, (right - left) / xTicks.length) : name;
    add(svg, "path", { d: `M${x(value)} ${bottom}v4`, stroke: "#8b97a3" });
    add(svg, "text", { x: Math.min(x(value), width - widthOf(text) / 2), y: bottom + 17, "text-anchor": "middle" }, text);
  }
  add(svg, "text", { x: (left + right) / 2, y: bottom + 36, "text-anchor": "middle" }, fitted(chart.x.label, right - left));
  const height = Math.ceil(bottom + (chart.x.label ? 46 : 28));
  for (const [name, value] of Object.entries({ width, height, viewBox: `0 0 ${width} ${height}` })) svg.setAttribute(name, value);
  return { svg, width, height, left, right, top: first, bottom, range };
}
