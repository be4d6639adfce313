// The page's behaviour: choosing a river and a lead, zooming, reading values off, and saving a chart.

const report = JSON.parse(document.getElementById("charts").textContent);
const chosen = Object.fromEntries(Object.entries(report.views).map(([name, options]) => [name, options[0]]));
// Charts of one name share their state, so a zoom survives a change of river or lead, unless it would show nothing.
const states = new Map();

function element(tag, className) {
  return Object.assign(document.createElement(tag), { className });
}

function download(blob, name) {
  const link = Object.assign(document.createElement("a"), { href: URL.createObjectURL(blob), download: name });
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60000);
}

async function save(chart, width, state, format) {
  const drawing = plot(chart, width, state);
  const [svg, height] = [drawing.svg, drawing.height + (report.banner ? 18 : 0)];
  if (report.banner) add(svg, "text", { x: 4, y: height - 5, fill: "#d55e00" }, "whole_series: includes look-ahead");
  svg.setAttribute("height", height);
  svg.setAttribute("viewBox", `0 0 ${width} ${height}`);
  svg.prepend(add(null, "rect", { width, height, fill: "white" }));
  const blob = new Blob([new XMLSerializer().serializeToString(svg)], { type: "image/svg+xml" });
  if (format === "svg") return download(blob, `${chart.name}.svg`);
  const image = Object.assign(new Image(), { src: URL.createObjectURL(blob) });
  await image.decode();
  const canvas = Object.assign(document.createElement("canvas"), { width: 3 * width, height: 3 * height });
  canvas.getContext("2d").drawImage(image, 0, 0, canvas.width, canvas.height);
  URL.revokeObjectURL(image.src);
  canvas.toBlob((png) => download(png, `${chart.name}.png`));
}

function readout(chart, time) {
  const marks = chart.panels.flatMap((panel) =>
    panel.marks.map((mark) => ({ ...mark, label: mark.label || (panel.marks.length === 1 ? panel.y.label : "") })),
  );
  const named = marks.filter((mark) => mark.label);
  const nearer = (best, x) => (Math.abs(x - time) < Math.abs(best - time) ? x : best);
  const nearest = named.reduce((best, mark) => mark.x.reduce(nearer, best), Infinity);
  const lines = named.flatMap((mark) => {
    const at = mark.x.indexOf(nearest);
    if (at < 0 || mark.y[at] === null) return [];
    return `${mark.label}: ${showNumber(mark.y[at])}${mark.top ? ` to ${showNumber(mark.top[at])}` : ""}`;
  });
  return named.length ? [showTime(nearest), ...lines].join("\n") : "";
}

function makeZoomable(drawing, chart, tip, zoomTo) {
  const { svg, left, right, top, bottom, range } = drawing;
  const shade = add(svg, "rect", { y: top, height: bottom - top, width: 0, fill: "#0072b2" });
  const pixelOf = (event) => Math.min(Math.max(event.clientX - svg.getBoundingClientRect().left, left), right);
  const timeAt = (pixel) => range[0] + ((pixel - left) / (right - left)) * (range[1] - range[0]);
  let start = null;
  const leave = () => {
    start = null;
    tip.hidden = true;
    shade.setAttribute("width", 0);
  };
  svg.style.cursor = "crosshair";
  svg.onpointerdown = (event) => {
    start = pixelOf(event);
    if (event.isTrusted) svg.setPointerCapture(event.pointerId);
  };
  svg.onpointermove = (event) => {
    const pixel = pixelOf(event);
    shade.setAttribute("x", Math.min(pixel, start ?? pixel));
    shade.setAttribute("width", Math.abs(pixel - (start ?? pixel)) || 1);
    shade.setAttribute("opacity", start === null ? 0.6 : 0.15);
    tip.textContent = readout(chart, timeAt(pixel));
    tip.hidden = !tip.textContent;
    tip.style.top = `${event.clientY - tip.parentNode.getBoundingClientRect().top + 14}px`;
    tip.style.left = `${pixel > (left + right) / 2 ? pixel - tip.offsetWidth - 12 : pixel + 12}px`;
  };
  svg.onpointerup = (event) => {
    const ends = [start ?? pixelOf(event), pixelOf(event)].sort((a, b) => a - b);
    leave();
    if (ends[1] - ends[0] > 5 && timeAt(ends[1]) - timeAt(ends[0]) > 120) zoomTo(ends.map(timeAt));
  };
  svg.onpointerleave = svg.onpointercancel = leave;
  svg.ondblclick = () => zoomTo(null);
}

const isChosen = (view) => Object.entries(view).every(([name, value]) => chosen[name] === value);

function show(figure) {
  const chart = report.charts[figure.dataset.chart];
  figure.hidden = !isChosen(chart.view);
  figure.querySelectorAll("svg, .tools, .tip").forEach((node) => node.remove());
  if (figure.hidden) return;
  if (!states.has(chart.name)) states.set(chart.name, { zoom: null, log: false });
  const state = states.get(chart.name);
  const inZoom = (mark) => mark.x[0] < state.zoom[1] && mark.x.at(-1) > state.zoom[0];
  if (state.zoom && !chart.panels.some((panel) => panel.marks.some(inZoom))) state.zoom = null;
  const change = (changes) => {
    Object.assign(state, changes);
    show(figure);
  };
  const width = Math.max(figure.clientWidth, 280);
  const drawing = plot(chart, width, state);
  const [tools, tip] = [element("div", "tools"), Object.assign(element("div", "tip"), { hidden: true })];
  const button = (textContent, onclick) => tools.appendChild(Object.assign(element("button", ""), { textContent, onclick }));
  if (chart.x.scale === "time") {
    makeZoomable(drawing, chart, tip, (zoom) => change({ zoom }));
    button("Show all", () => change({ zoom: null })).disabled = !state.zoom;
  }
  if (chart.panels.some((panel) => panel.y.may_be_log)) {
    button("Log scale", () => change({ log: !state.log })).setAttribute("aria-pressed", state.log);
  }
  for (const format of ["svg", "png"]) {
    button(format.toUpperCase(), () => save(chart, width, state, format)).title = "Save this chart";
  }
  figure.querySelector("h3").after(tools, drawing.svg, tip);
}

function showAll() {
  for (const table of document.querySelectorAll("[data-view]")) table.hidden = !isChosen(JSON.parse(table.dataset.view));
  document.querySelectorAll("figure").forEach(show);
}

for (const mark of report.charts.flatMap((chart) => chart.panels).flatMap((panel) => panel.marks)) {
  for (const key of ["x", "y", "top"]) mark[key] = report.arrays[mark[key]];
}
for (const select of document.querySelectorAll("select")) {
  select.onchange = () => {
    chosen[select.name] = report.views[select.name][select.selectedIndex];
    showAll();
  };
}
showAll();
let drawnAt = document.body.clientWidth;
addEventListener("resize", () => {
  if (drawnAt !== document.body.clientWidth) showAll();
  drawnAt = document.body.clientWidth;
});
