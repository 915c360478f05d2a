// The peers: on the ground, on each zone's plane of delays, and as tiles.

import { bar, bytes, counted, html, isolated, percent, show, svg } from "./dom.js";

/** @import { Status } from "./summary.js" */

/**
 * @typedef {object} Peer
 * @property {string} name
 * @property {string} zone
 * @property {string} role
 * @property {"up" | "suspect" | "down" | "draining"} state
 * @property {string | null} fault
 * @property {"direct" | "relayed"} reach
 * @property {string | null} release
 * @property {boolean} manager
 * @property {boolean} leader
 * @property {number} reliability
 * @property {number} used_bytes
 * @property {number} capacity_bytes
 * @property {number[] | null} location
 * @property {number[] | null} coordinate
 */

/** @typedef {{peer: Peer, x: number, y: number}} Point */

const [WIDTH, HEIGHT, MARGIN] = [400, 260, 38];
/** With more peers than this, a map names only those that need looking at. */
const ALL_NAMED = 16;
const KM_PER_DEGREE = 111.2;

/**
 * @param {Status} status
 * @param {Set<string>} lit The holders of the chosen object.
 * @param {string} filter
 */
export function showFleet(status, lit, filter) {
  /** @param {string} zone */
  const inZone = (zone) => status.peers.filter((peer) => peer.zone === zone);
  const planes = status.zones.map(({ name }) => {
    const points = inZone(name).flatMap((peer) =>
      peer.coordinate ? [{ peer, x: peer.coordinate[0], y: peer.coordinate[1] }] : [],
    );
    return map(`By latency, zone ${name}`, points, "ms", lit, "No delays have been measured yet");
  });
  const ground = map("By location", onGround(status.peers), "km", lit, "Give peers a --location to see them here");
  show("maps", ground, ...planes);

  /** @param {Peer} peer */
  const matches = (peer) => `${peer.name} ${peer.zone} ${about(peer)}`.toLowerCase().includes(filter);
  /** @param {Peer} peer */
  const rank = (peer) => (tone(peer) !== "up" ? 0 : lit.has(peer.name) ? 1 : peer.manager ? 2 : 3);
  const zones = status.zones.flatMap((zone) => {
    const peers = inZone(zone.name);
    const figures = ` ${counted(peers.length, "peer")}, catalog ${percent(zone.catalog_availability)} available `;
    const shown = peers.filter(matches).sort((a, b) => rank(a) - rank(b));
    return [
      html("h3", "", "Zone ", isolated(zone.name), html("small", "", figures), !zone.reachable && html("span", "down", "no leader")),
      html("ul", "tiles", ...shown.map((peer) => tile(peer, lit))),
    ];
  });
  show("zones", ...zones);
}

/** @param {Peer} peer */
function about(peer) {
  const reach = peer.reach === "relayed" ? ", relayed" : "";
  const state = `${peer.state}${reach}${peer.fault === null ? "" : `, disk ${peer.fault}`}`;
  return `${state}, ${peer.leader ? "leader" : peer.manager ? "manager" : peer.role}`;
}

/**
 * A peer whose disk has failed needs looking at as much as one that is down.
 * @param {Peer} peer
 */
function tone(peer) {
  return peer.fault === null ? peer.state : "down";
}

/**
 * @param {Peer} peer
 * @param {Set<string>} lit
 */
function tile(peer, lit) {
  const element = html(
    "li",
    `tile ${tone(peer)}${lit.has(peer.name) ? " lit" : ""}`,
    html("b", "", isolated(peer.name)),
    html("small", "", `${about(peer)}, ${bytes(peer.used_bytes)}`),
    bar(peer.used_bytes / Math.max(1, peer.capacity_bytes)),
  );
  const release = peer.release ?? "unknown";
  element.title = `${peer.role}, release ${release}, reliability ${percent(peer.reliability)}, capacity ${bytes(peer.capacity_bytes)}`;
  return element;
}

/**
 * In kilometres east and south of the first peer, so that the date line is no edge.
 * @param {Peer[]} peers
 */
function onGround(peers) {
  const [latitude, longitude] = peers.find((peer) => peer.location)?.location ?? [0, 0];
  const narrowing = Math.max(0.2, Math.cos((latitude * Math.PI) / 180));
  return peers.flatMap((peer) => {
    if (!peer.location) {
      return [];
    }
    const east = ((peer.location[1] - longitude + 540) % 360) - 180;
    return [{ peer, x: east * narrowing * KM_PER_DEGREE, y: (latitude - peer.location[0]) * KM_PER_DEGREE }];
  });
}

/**
 * @param {string} caption
 * @param {Point[]} points
 * @param {string} unit
 * @param {Set<string>} lit
 * @param {string} ifEmpty
 */
function map(caption, points, unit, lit, ifEmpty) {
  const picture = svg("svg", { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, role: "img", "aria-label": caption });
  if (points.length === 0) {
    picture.append(svg("text", { x: WIDTH / 2, y: HEIGHT / 2, "text-anchor": "middle" }, ifEmpty));
  } else {
    const box = bounds(points);
    const scale = Math.min((WIDTH - 2 * MARGIN) / Math.max(0.01, box.width), (HEIGHT - 2 * MARGIN) / Math.max(0.01, box.height));
    const radius = points.length > 60 ? 3 : points.length > ALL_NAMED ? 4.5 : 6;
    const fitted = points.map(({ peer, x, y }) => ({
      peer,
      x: WIDTH / 2 + (x - box.x - box.width / 2) * scale,
      y: HEIGHT / 2 + (y - box.y - box.height / 2) * scale,
    }));
    const placed = spread(fitted, points.length > ALL_NAMED ? 2.4 * radius : 26);
    const marks = placed.map((point) => mark(point, radius, lit.has(point.peer.name)));
    picture.append(...outlines(placed), ...marks, ...names(placed, radius, lit), ...ruler(scale, unit));
  }
  return html("figure", "", html("figcaption", "", isolated(caption)), picture);
}

/** @param {Point[]} points */
function bounds(points) {
  const [xs, ys] = [points.map((point) => point.x), points.map((point) => point.y)];
  const [x, y] = [Math.min(...xs), Math.min(...ys)];
  return { x, y, width: Math.max(...xs) - x, height: Math.max(...ys) - y };
}

/**
 * Moves each point out along a spiral until it hides no other.
 * @param {Point[]} points
 * @param {number} gap
 */
function spread(points, gap) {
  /** @type {Point[]} */
  const placed = [];
  for (const point of points) {
    let spot = point;
    for (let turn = 1; turn < 400 && placed.some(({ x, y }) => Math.hypot(x - spot.x, y - spot.y) < gap); turn++) {
      const [angle, distance] = [2.4 * turn, 0.4 * gap * Math.sqrt(turn)];
      spot = { ...point, x: point.x + distance * Math.cos(angle), y: point.y + distance * Math.sin(angle) };
    }
    placed.push(spot);
  }
  return placed;
}

/**
 * A box round each zone, if there are several.
 * @param {Point[]} points
 */
function outlines(points) {
  const zones = [...new Set(points.map(({ peer }) => peer.zone))];
  return (zones.length > 1 ? zones : []).flatMap((zone) => {
    const { x, y, width, height } = bounds(points.filter(({ peer }) => peer.zone === zone));
    return [
      svg("rect", { class: "outline", x: x - 9, y: y - 9, width: width + 18, height: height + 18, rx: 6 }),
      svg("text", { x: x - 9, y: y - 13, "font-style": "italic" }, zone),
    ];
  });
}

/**
 * @param {Point} point
 * @param {number} radius
 * @param {boolean} isLit
 */
function mark({ peer, x, y }, radius, isLit) {
  const shape = peer.manager
    ? svg("rect", { class: "mark", x: x - radius, y: y - radius, width: 2 * radius, height: 2 * radius })
    : svg("circle", { class: "mark", cx: x, cy: y, r: radius });
  const halo = isLit && svg("circle", { class: "halo", cx: x, cy: y, r: 1.5 * radius + 2 });
  return svg("g", { class: tone(peer) }, svg("title", {}, `${peer.name}: ${about(peer)}`), halo, shape);
}

/**
 * The names that matter, as far as they fit without covering each other.
 * @param {Point[]} points
 * @param {number} radius
 * @param {Set<string>} lit
 */
function names(points, radius, lit) {
  /** @type {Point[]} */
  const named = [];
  const urgent = points.filter(({ peer }) => tone(peer) !== "up" || lit.has(peer.name));
  for (const point of [...urgent, ...(points.length <= ALL_NAMED ? points : [])]) {
    /** @param {Point} other */
    const covers = ({ peer, x, y }) =>
      Math.abs(y - point.y) < 12 && Math.abs(x - point.x) < 3.2 * (peer.name.length + point.peer.name.length);
    if (!named.some(covers)) {
      named.push(point);
    }
  }
  return named.map(({ peer, x, y }) => svg("text", { x, y: y + 1.5 * radius + 13, "text-anchor": "middle" }, peer.name));
}

/**
 * @param {number} scale Pixels for each unit.
 * @param {string} unit
 */
function ruler(scale, unit) {
  const length = Number((60 / scale).toPrecision(1));
  const end = 10 + length * scale;
  return [
    svg("line", { class: "scale", x1: 10, x2: end, y1: HEIGHT - 10, y2: HEIGHT - 10 }),
    svg("text", { x: end + 5, y: HEIGHT - 7 }, `${length} ${unit}`),
  ];
}
