// The pixels that a shape covers, as runs of [row, start, stop]. The page draws these very runs and sends
// them, so what is seen is what is saved. Points are [x, y], and pixel (row, column) has its centre at
// [column + 0.5, row + 0.5].

function clipped(runs, { rows, columns }) {
  return runs
    .map(([row, start, stop]) => [row, Math.max(0, start), Math.min(columns, stop)])
    .filter(([row, start, stop]) => row >= 0 && row < rows && start < stop);
}

/** The rows of the image from one height to another. */
function rowsBetween(low, high, image) {
  const first = Math.max(0, Math.floor(low));
  const count = Math.min(image.rows - 1, Math.floor(high)) - first + 1;
  return Array.from({ length: Math.max(0, count) }, (_, at) => first + at);
}

/** The same pixels in the fewest runs. */
export function merged(runs) {
  const found = [];
  for (const run of [...runs].sort((one, other) => one[0] - other[0] || one[1] - other[1])) {
    const last = found.at(-1);
    if (last && last[0] === run[0] && last[2] >= run[1]) last[2] = Math.max(last[2], run[2]);
    else found.push([...run]);
  }
  return found;
}

/** The pixels under two corners, and all between. */
export function rectangle([x0, y0], [x1, y1], image) {
  const [start, stop] = [Math.floor(Math.min(x0, x1)), Math.floor(Math.max(x0, x1)) + 1];
  return clipped(rowsBetween(Math.min(y0, y1), Math.max(y0, y1), image).map((row) => [row, start, stop]), image);
}

/** The pixels whose centres are inside, by the even-odd rule. */
export function polygon(corners, image) {
  const heights = corners.map(([, y]) => y);
  const runs = [];
  for (const row of rowsBetween(Math.min(...heights), Math.max(...heights), image)) {
    const y = row + 0.5;
    const crossings = corners.flatMap(([x0, y0], at) => {
      const [x1, y1] = corners[(at + 1) % corners.length];
      return y0 <= y === y1 <= y ? [] : [Math.ceil(x0 + ((y - y0) / (y1 - y0)) * (x1 - x0) - 0.5)];
    });
    crossings.sort((one, other) => one - other);
    for (let at = 0; at < crossings.length; at += 2) runs.push([row, crossings[at], crossings[at + 1]]);
  }
  return clipped(runs, image);
}

/** A round brush of this width, dragged from one point to another. */
export function stroke(from, to, width, image) {
  // Snapping to the grid gives the brush the same pixels wherever it is put down.
  const snapped = (point) => point.map((value) => (width % 2 ? Math.floor(value) + 0.5 : Math.round(value)));
  const [[x0, y0], [x1, y1], radius] = [snapped(from), snapped(to), width / 2 + 1e-6];
  const discs = [[x0, y0], [x1, y1]].flatMap(([x, y]) =>
    rowsBetween(y - radius, y + radius, image).map((row) => {
      const reach = Math.sqrt(radius ** 2 - (row + 0.5 - y) ** 2); // NaN beyond the disc, which is clipped.
      return [row, Math.ceil(x - reach - 0.5), Math.floor(x + reach - 0.5) + 1];
    }),
  );
  const length = Math.hypot(x1 - x0, y1 - y0);
  if (!length) return merged(clipped(discs, image));
  const [dx, dy] = [((y1 - y0) / length) * radius, ((x0 - x1) / length) * radius];
  const band = polygon([[x0 + dx, y0 + dy], [x1 + dx, y1 + dy], [x1 - dx, y1 - dy], [x0 - dx, y0 - dy]], image);
  return merged([...clipped(discs, image), ...band]);
}

/** Rectangles of [top, bottom, left, right] as one path. */
export function pathOf(rectangles) {
  const path = new Path2D();
  for (const [top, bottom, left, right] of rectangles) path.rect(left, top, right - left, bottom - top);
  return path;
}

export const pathOfRuns = (runs) => pathOf(runs.map(([row, start, stop]) => [row, row + 1, start, stop]));
