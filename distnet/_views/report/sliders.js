"use strict";
for (const box of document.querySelectorAll(".sliders")) {
  const { sliders, directions, coefficients, loadings, offset, link, rows, places, error, tension } =
    JSON.parse(box.querySelector("script").text);
  const controls = [...box.querySelectorAll("input")], canvas = box.querySelector("canvas");

  // The functions of a direction, by linear interpolation in its table.
  const functionsOf = ({ median, shifts, nodes, table }, stops) => {
    const place = shifts.reduce((sum, shift, j) => sum + shift[stops[j]], median);
    const left = nodes.findIndex((node) => node > place) - 1;
    const share = (place - nodes[left]) / (nodes[left + 1] - nodes[left]);
    return table.map((row) => row[left] + share * (row[left + 1] - row[left]));
  };
  const predict = (stops) => {
    const functions = directions.map((direction) => functionsOf(direction, stops));
    const components = loadings.map(() => 0);
    coefficients.forEach((own, term) => {
      const inInputs = sliders.reduce((sofar, slider, j) => sofar * slider.table[slider.rows[term]][stops[j]], 1);
      const product = directions.reduce((sofar, direction, i) => sofar * functions[i][direction.rows[term]], inInputs);
      own.forEach((coefficient, k) => { components[k] += coefficient * product; });
    });
    if (link === "logistic") return [1 / (1 + Math.exp(-components[0]))];
    if (link === "clip") return [Math.min(Math.max(components[0], 0), 1)];
    return offset.map((start, cell) =>
      start === null ? NaN : components.reduce((sum, value, k) => sum + value * loadings[k][cell], start));
  };
  const range = (values) => values.reduce(
    ([low, high], value) => [value < low ? value : low, value > high ? value : high], [Infinity, -Infinity]);
  const inDigits = (value) => {
    const digits = Math.min(Math.max(Math.log10(Math.abs(value) / (error ?? Infinity)) + 2, 5), 8) || 5;
    const forOffset = Math.log10(Math.abs(value) / (high - low)) + 4;
    return String(Number(value.toPrecision(Math.min(Math.max(digits, forOffset || 0), 15))));
  };

  // One scale for all settings, so that a move shows.
  const starts = sliders.map((slider) => slider.start), usual = predict(starts);
  const ends = sliders.flatMap((slider, j) =>
    [0, slider.labels.length - 1].flatMap((stop) => predict(starts.map((own, k) => (k === j ? stop : own)))));
  let [low, high] = range(usual.concat(ends));

  const draw = (values) => {
    const pen = canvas.getContext("2d"), { width, height } = canvas, columns = values.length / rows;
    const share = (value) => (value - low) / (high - low || 1);
    pen.clearRect(0, 0, width, height);
    if (rows > 1) {
      values.forEach((value, cell) => {
        pen.fillStyle = Number.isNaN(value) ? "#fff" : `hsl(${270 - 215 * share(value)} 70% ${20 + 45 * share(value)}%)`;
        const x = (cell % columns) * width / columns, y = (rows - 1 - Math.floor(cell / columns)) * height / rows;
        pen.fillRect(x, y, width / columns + 1, height / rows + 1);
      });
      return;
    }
    for (const [curve, colour] of [[usual, "#ccc"], [values, "#2a6fb0"]]) {
      Object.assign(pen, { strokeStyle: colour, lineWidth: 2.5 }).beginPath();
      curve.forEach((value, cell) => {
        const step = Number.isNaN(curve[cell - 1]) ? "moveTo" : "lineTo";
        pen[step](width * (places ? places[cell] : cell / (columns - 1)), (height - 4) * (1 - share(value)) + 2);
      });
      pen.stroke();
    }
    Object.assign(pen, { fillStyle: "#666", font: "18px sans-serif" }).fillText(inDigits(high), 4, 20);
    pen.fillText(inDigits(low), 4, height - 6);
  };

  const update = () => {
    const stops = controls.map((control) => control.valueAsNumber), values = predict(stops);
    controls.forEach((control, j) => {
      control.nextElementSibling.textContent = control.ariaValueText = sliders[j].labels[stops[j]];
    });
    [low, high] = range([low, high, ...values]);
    box.querySelector("strong").textContent = (canvas ? range(values) : values).map(inDigits).join(" to ");
    box.querySelector("small").textContent = error === null ? "(error not measured)" : `(typical error ${error})`;
    const scores = stops.map((stop, j) => sliders[j].scores[stop]);
    const strain = (tension ?? []).flatMap((row, j) => row.map((each, k) => each * scores[j] * scores[k]));
    box.querySelector(".warning").hidden = strain.reduce((a, b) => a + b, 0) < 6;
    if (canvas) draw(values);
  };
  controls.forEach((control, j) => Object.assign(control, { max: sliders[j].labels.length - 1, value: starts[j] }));
  box.addEventListener("input", update);
  update();
}
