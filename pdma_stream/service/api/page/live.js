
// Asks the worker each second. The token stays in this script, and leaves it only in a header.
const [REFRESH_MS, PATIENCE_MS] = [1000, 15000];
const NO_ANSWER = "The worker does not answer.";
const byId = (id) => document.getElementById(id);
const decimal = (number) => number.toLocaleString("en", { minimumFractionDigits: 1, maximumFractionDigits: 1 });
const sentence = (text) => `${text[0].toUpperCase()}${text.slice(1)}.`;

const map = makeMap(make("strong", {}, "Servers and moves"));
const mapKey = make("div");
const trends = [
  makeTrend("Mean delay", "delay_ms", (ms) => `${decimal(ms)} ms`),
  makeTrend("Migration cost in a tick", "migration_km", (km) => `${decimal(km)} km`),
  makeTrend("Overloaded servers", "overloaded_servers", count),
];
// Each of these is shown once it has had a value.
const optionalTrends = Object.entries({
  moved_gb: ["State moved in a tick", (gb) => `${decimal(gb)} GB`],
  downtime_s: ["Downtime in a tick", (seconds) => `${decimal(seconds)} s`],
  in_cloud: ["Services in the cloud", count],
  on_device: ["Services on their device", count],
}).map(([figure, [title, written]]) => [figure, makeTrend(title, figure, written)]);
let [headers, overview, timer] = [{}, null, null];
let [refreshes, questions] = [0, 0]; // Only the newest of each is shown.

async function ask(path) {
  try {
    const response = await fetch(path, { headers, cache: "no-store", signal: AbortSignal.timeout(PATIENCE_MS) });
    return { status: response.status, answer: await response.json() };
  } catch {
    return { status: null, answer: {} };
  }
}

// Text that is written again loses its selection, and a screen reader says it again.
function fill(node, ...children) {
  if (node.textContent !== children.map((child) => child.textContent ?? child).join("")) {
    node.replaceChildren(...children);
  }
}

function showProblems(problems) {
  fill(byId("problems"), ...problems.map((problem) => make("p", {}, problem)));
}

function summaryOf({ time, served, in_cloud, on_device, servers, problems }) {
  const tiers = (in_cloud ? `, ${count(in_cloud)} in the cloud` : "") + (on_device ? `, ${count(on_device)} on their device` : "");
  const shown = Object.entries(servers).filter(([state, number]) => number || state !== "cordoned");
  const states = shown.map(([state, number]) => `${count(number)} ${state}`);
  const tick = time === null ? "No tick to show yet." : `Tick at ${utc(time)}. Users: ${count(served)} served${tiers}.`;
  return `${tick} Servers: ${states.join(", ")}.${problems.length ? "" : " No problem is reported."}`;
}

function draw() {
  if (!overview) return;
  const { layout, frame, history, shadow } = overview;
  const note = [
    "A dot is a server, coloured by its CPU load; point at one for its id.",
    shadow ? "Arrows are only advice, since shadow is on." : "Arrows are the last tick's migrations.",
    layout.has_cloud ? "A cloud is drawn off the north-east corner." : "",
    layout.merged ? "Stations close together share a dot, which shows the fullest." : "",
  ];
  fill(byId("summary"), summaryOf(overview));
  fill(mapKey, makeLegend(layout.threshold), make("p", {}, note.join(" ")));
  map.draw(layout, frame);
  for (const trend of trends) trend.draw(history);
  for (const [figure, trend] of optionalTrends) {
    if (!trend.node.isConnected && history.some((tick) => tick[figure])) byId("trends").append(trend.node);
    if (trend.node.isConnected) trend.draw(history.map((tick) => ({ [figure]: 0, ...tick })));
  }
}

async function refresh() {
  clearTimeout(timer);
  const number = ++refreshes;
  const { status, answer } = await ask("page/overview");
  if (number !== refreshes) return;
  byId("sign-in").hidden = status !== 401;
  if (status === 401) {
    [overview, byId("live").hidden] = [null, true];
    showProblems([headers.Authorization ? "The worker refuses this token." : "This worker needs its token (api.token)."]);
    byId("token").focus();
    return;
  }
  if (!document.hidden) timer = setTimeout(refresh, REFRESH_MS);
  byId("live").classList.toggle("stale", status !== 200);
  if (status === 200) {
    [overview, byId("live").hidden] = [answer, false];
    showProblems(answer.problems.map(sentence));
    draw();
  } else showProblems([overview ? `${NO_ANSWER} This is the last that it showed.` : NO_ANSWER]);
}

byId("sign-in").onsubmit = (event) => {
  event.preventDefault();
  // A header takes bytes, each written as one character.
  const token = String.fromCharCode(...new TextEncoder().encode(byId("token").value.trim()));
  headers = { Authorization: `Bearer ${token}` };
  byId("token").value = "";
  refresh();
};

byId("explain").onsubmit = async (event) => {
  event.preventDefault();
  const number = ++questions;
  fill(byId("explanation"), make("p", {}, "Asking…")); // The answer waits for a tick that is under way.
  const { status, answer } = await ask(`page/explanation?${new URLSearchParams({ user: byId("user").value })}`);
  if (number !== questions) return;
  if (status === 200) {
    const rows = answer.facts.flatMap(([label, text]) => [make("dt", {}, label), make("dd", {}, text)]);
    fill(byId("explanation"), make("h3", {}, answer.heading), make("dl", {}, ...rows));
  } else fill(byId("explanation"), make("p", {}, answer.error ? sentence(answer.error) : NO_ANSWER));
  byId("explanation").scrollIntoView({ block: "nearest" });
};

byId("map").append(map.node, mapKey);
byId("trends").append(...trends.map((trend) => trend.node));
addEventListener("resize", draw);
document.addEventListener("visibilitychange", () => document.hidden || refresh());
refresh();
