// Draws the map and the charts with Plotly. Users' names only ever become text.
"use strict";
(() => {
  const data = JSON.parse(document.getElementById("data").textContent);
  const [INK, MUTED, FAINT, BLUE, VERMILION] = ["#1b2733", "#5b6773", "#dde2e7", "#0072b2", "#d55e00"];
  const MOST_BADGES = 20, MOST_NAMES = 130;
  const asText = (text) => text.replace(/[&<>$]/g, (mark) => `&#${mark.charCodeAt(0)};`); // Plotly reads tags and TeX
  const look = {
    font: { family: getComputedStyle(document.body).fontFamily, size: 11, color: INK },
    hoverlabel: { bgcolor: "white", bordercolor: MUTED, font: { color: INK }, align: "left" },
    showlegend: false,
  };
  const fixed = { responsive: true, displayModeBar: false };
  const shown = { stage: data.stages.length - 1, grid: "after" };
  const map = document.getElementById("grid");

  const middle = ([a, b]) => [(data.x[a] + data.x[b]) / 2, (data.y[a] + data.y[b]) / 2];
  const standing = () => data.projects.filter((project) => shown.grid === "after" && project.stage <= shown.stage);

  function lines(corridors, line) {
    const along = (axis) => corridors.flatMap(({ ends }) => [axis[ends[0]], axis[ends[1]], null]);
    return { x: along(data.x), y: along(data.y), mode: "lines", line, hoverinfo: "skip" };
  }

  const through = (points) => ({ x: points.map(([x]) => x), y: points.map(([, y]) => y) });
  const dots = (things, marker) => ({ ...through(things.map(({ ends }) => middle(ends))), marker, mode: "markers", hoverinfo: "skip" });

  function mapTraces() {
    const { grid, stage } = shown, scale = Math.min(Math.max((100 / data.x.length) ** 0.3, 0.55), 1);
    const corridors = data.stages[stage].corridors.filter((corridor) => corridor[grid]);
    const traces = data.stages.map(({ colour }, built) =>
      lines(corridors.filter((each) => grid === "after" && each.built === built), { color: colour, width: 8 * scale }));
    data.classes.forEach(({ colour, width_pt }, level) => {
      for (const link of [false, true]) {
        const line = { color: colour, width: 1.4 * width_pt * scale, dash: link ? "dash" : "solid" };
        traces.push(lines(corridors.filter((each) => each[grid][0] === level && each.link === link), line));
      }
    });
    const builtAt = new Map(), place = (ends) => String([...ends].sort());
    for (const { ends, summary } of standing()) builtAt.set(place(ends), [...(builtAt.get(place(ends)) ?? []), summary]);
    const words = (ends, own) => [...own, ...(builtAt.get(place(ends)) ?? [])].map(asText).join("<br>");
    const atBus = standing().filter(({ ends }) => ends[0] === ends[1]);
    const buses = data.buses.map((name, node) => ({ name, ends: [node, node], generates: data.generates[node] }));
    // A transformer's ends often lie on one spot. What shares a spot shares a label, or it could not be pointed at.
    const spots = new Map();
    for (const [ends, own] of [...buses.map((bus) => [bus.ends, [bus.name]]), ...corridors.map((each) => [each.ends, each[grid][1]])]) {
      const key = String(middle(ends));
      spots.set(key, { at: middle(ends), text: [...(spots.get(key)?.text ?? []), words(ends, own)] });
    }
    const colours = atBus.map((project) => data.stages[project.stage].colour);
    return [
      ...traces,
      dots(atBus, { size: 16 * scale, color: colours }),
      ...[0, 1].map((generates) => dots(buses.filter((bus) => bus.generates === generates), {
        size: 8 * scale ** 1.5, symbol: generates ? "square" : "circle", color: generates ? INK : "white",
        line: { color: INK, width: scale },
      })),
      { // a line without width, which is drawn much sooner than as many unseen dots
        ...through([...spots.values()].map(({ at }) => at)), text: [...spots.values()].map(({ text }) => text.join("<br>")),
        mode: "lines", line: { width: 0 }, hoverinfo: "text",
      },
    ];
  }

  // The dearest projects in view get their numbers, and buses their names once few are in view. None may overlap.
  function mapLabels({ xaxis: { range: [left, right] }, yaxis: { range: [bottom, top] } }) {
    const pixels = map.clientWidth / (right - left), taken = [];
    const inView = ([x, y]) => left < x && x < right && bottom < y && y < top;
    const placed = (text, [x, y], shifts, style) => {
      const boxes = shifts.map((yshift) => ({ yshift, x: x * pixels, y: y * pixels + yshift, half: 3.3 * text.length + 4 }));
      const free = boxes.find((box) =>
        !taken.some((other) => Math.abs(other.x - box.x) < other.half + box.half && Math.abs(other.y - box.y) < 17));
      if (!free) return [];
      taken.push(free);
      return [{ text: asText(text), x, y, yshift: free.yshift, showarrow: false, borderpad: 1, ...style }];
    };
    const badges = standing().filter(({ ends }) => inView(middle(ends))).sort((a, b) => b.cost - a.cost).slice(0, MOST_BADGES)
      .flatMap(({ number, ends, stage, summary }) => placed(`#${number}`, middle(ends), [-14, 14, -33], {
        bgcolor: data.stages[stage].colour, bordercolor: INK, name: String(number), captureevents: true, hovertext: asText(summary),
      }));
    const buses = data.buses.map((name, node) => [name, middle([node, node])]).filter(([, at]) => inView(at));
    const names = buses.length > MOST_NAMES ? [] : buses;
    return [...badges, ...names.flatMap(([name, at]) => placed(name, at, [13, -13], { bgcolor: "rgba(255,255,255,0.75)" }))];
  }

  const relabel = () => Plotly.relayout(map, { annotations: mapLabels(map.layout) });

  function around(xs, ys, margin) {
    const ranges = [xs, ys].map((values) => [Math.min, Math.max].map((pick) => values.reduce((a, b) => pick(a, b))));
    const pixels = [map.clientWidth, map.clientHeight];
    const perPixel = Math.max(...ranges.map(([low, high], axis) => (high - low + 2 * margin) / pixels[axis]));
    return ranges.map(([low, high], axis) => [-1, 1].map((side) => (low + high + side * perPixel * pixels[axis]) / 2));
  }

  const wholeGrid = () => around(data.x, data.y, data.x.length > MOST_NAMES ? 0.02 : 0.08);

  // Fingers and wheels move faster than a large map is drawn, so only the last view of a frame is.
  let nextView = null;
  function setView(view) {
    if (!nextView) requestAnimationFrame(() => {
      const [x, y] = nextView;
      nextView = null;
      Plotly.relayout(map, { "xaxis.range": x, "yaxis.range": y, annotations: mapLabels({ xaxis: { range: x }, yaxis: { range: y } }) });
    });
    nextView = view;
  }

  function moveView(factor, [x, y], [right, down]) {
    const scaled = ([low, high], about, shift) => [0, 1].map((edge) => low + (high - low) * (about + (edge - about - shift) / factor));
    const [xs, ys] = nextView ?? [map.layout.xaxis.range, map.layout.yaxis.range], { clientWidth: width, clientHeight: height } = map;
    setView([scaled(xs, x / width, right / width), scaled(ys, 1 - y / height, -down / height)]);
  }

  async function drawMap() {
    const [x, y] = wholeGrid();
    const layout = map.layout ?? {
      ...look, margin: { l: 0, r: 0, t: 0, b: 0 }, dragmode: "pan", hovermode: "closest", hoverdistance: 30,
      xaxis: { visible: false, range: x }, yaxis: { visible: false, range: y, scaleanchor: "x" },
    };
    const buttons = [["zoomIn2d", "zoomOut2d", "resetScale2d"]];
    const config = { responsive: true, scrollZoom: false, displayModeBar: true, displaylogo: false, modeBarButtons: buttons };
    await Plotly.react(map, mapTraces(), { ...layout, annotations: mapLabels(layout) }, { ...config, showTips: false });
  }

  function zoomTo({ ends, stage }) {
    const view = around(ends.map((node) => data.x[node]), ends.map((node) => data.y[node]), 0.7 / Math.sqrt(data.x.length));
    show({ grid: "after", stage: Math.max(stage, shown.stage) }).then(() => setView(view));
    setTimeout(() => map.focus({ preventScroll: true })); // after the link has moved the focus
  }

  // Gives a section one captioned chart for each entry.
  async function charts(id, entries) {
    const parent = document.getElementById(id);
    all(".chart", parent).forEach((chart) => Plotly.purge(chart));
    parent.replaceChildren(...entries.map(({ title, detail }) => {
      const figure = make("figure"), caption = make("figcaption");
      caption.append(make("strong", { textContent: title }), " ", detail);
      figure.append(caption, make("div", { className: "chart" }));
      return figure;
    }));
    for (const [k, chart] of all(".chart", parent).entries()) {
      await new Promise((resume) => setTimeout(resume)); // the page answers between two charts
      if (chart.isConnected) await Plotly.newPlot(chart, entries[k].traces, { ...look, ...entries[k].layout }, fixed);
    }
  }

  function drawCurves() {
    const axis = { fixedrange: true, gridcolor: FAINT, rangemode: "tozero", zerolinecolor: MUTED };
    const limit = { type: "line", xref: "paper", x0: 0, x1: 1, y0: 100, y1: 100, line: { color: INK, width: 1, dash: "dash" } };
    return charts("curves", data.stages[shown.stage].curves.map((curve) => ({
      title: curve.name,
      detail: curve.state,
      traces: [["before", VERMILION, "without"], ["after", BLUE, "with"]].filter(([key]) => curve[key]).map(([key, color, word]) => ({
        x: curve.hours, y: curve[key], mode: "lines", line: { color, shape: "vh" },
        hovertemplate: `%{y} % or more for %{x:,.0f} h, ${word} the plan<extra></extra>`,
      })),
      layout: {
        margin: { l: 48, r: 8, t: 6, b: 36 }, shapes: [limit],
        xaxis: { ...axis, title: { text: "Hours" } }, yaxis: { ...axis, title: { text: "Loading, %" } },
      },
    })));
  }

  function drawCalendar() {
    const calendar = data.stages[shown.stage].calendar;
    document.getElementById("overloaded").textContent = calendar.text;
    const parts = [["before", "Without the plan:", "branches overloaded"], ["after", "With the plan:", "1 where an hour fails or sheds load"]];
    return charts("calendar", parts.filter(([key]) => calendar[key]).map(([key, title, detail]) => ({
      title,
      detail,
      traces: [{
        type: "heatmap", x: calendar.days, z: calendar[key], hoverongaps: false, showscale: key === "before",
        colorscale: [[0, calendar[key].flat().includes(0) ? "#f4f6f8" : "#fbe3cf"], [0.001, "#fbe3cf"], [0.5, VERMILION], [1, "#4d1f00"]], colorbar: { thickness: 10, outlinewidth: 0 },
        hovertemplate: (calendar.dated ? "%{x|%Y-%m-%d}, %{y}:00" : "Step 24 × %{x} + %{y}") + ": %{z}<extra></extra>",
      }],
      layout: {
        margin: { l: 42, r: 8, t: 6, b: 36 },
        xaxis: { fixedrange: true, showgrid: false, title: { text: calendar.dated ? "" : "Blocks of 24 steps" } },
        yaxis: { fixedrange: true, showgrid: false, zeroline: false, dtick: 6, title: { text: calendar.dated ? "Hour" : "Step" } },
      },
    })));
  }

  async function drawCharts() {
    if (document.getElementById("calendar")) await drawCalendar();
    if (document.getElementById("curves")) await drawCurves();
  }

  function setControls() {
    all("select.stage").forEach((select) => (select.value = shown.stage));
    all("input[name=grid]").forEach((input) => (input.checked = input.value === shown.grid));
  }

  function show(change) {
    if ((change.stage ?? shown.stage) !== shown.stage) setTimeout(drawCharts);
    Object.assign(shown, change);
    setControls();
    return drawMap();
  }

  document.documentElement.classList.add("live");
  // After Back, a browser may put earlier choices into the controls, and tells no one.
  for (const event of ["pageshow", "popstate"]) addEventListener(event, () => setTimeout(setControls));
  all("select.stage").forEach((select) => (select.onchange = () => show({ stage: Number(select.value) })));
  all("input[name=grid]").forEach((input) => (input.onchange = () => show({ grid: input.value })));
  all("a.badge").forEach((badge) => (badge.onclick = () => zoomTo(data.projects[badge.dataset.project - 1])));
  show({}).then(async () => {
    map.on("plotly_relayout", (change) => "annotations" in change || relabel());
    map.on("plotly_clickannotation", ({ annotation: { name } }) =>
      tables.goTo(document.getElementById(`reason-${name}`) ?? document.getElementById(`project-${name}`)));
    steer(map, moveView, () => setView(wholeGrid()));
    document.documentElement.classList.add("usable");
    await drawCharts();
    document.documentElement.classList.add("drawn");
  });
})();
