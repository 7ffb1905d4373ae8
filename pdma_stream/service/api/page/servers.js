
// The table of servers, and the panel of the chosen one. The worker sorts and searches.
const gb = (number) => number.toLocaleString("en", { maximumFractionDigits: 2 });
const ifAnswered = (text) => (server) => (server.state === "no answer" ? "–" : text(server));
const COLUMNS = [
  // The worker's first order for each is the more useful one: the worst or the largest first.
  { key: "id", title: "Server", first: "ascending", text: (server) => server.id },
  { key: "", title: "State", first: "descending", text: (server) => server.condition },
  { key: "load", title: "Load", first: "descending", text: ifAnswered((server) => `${count(Math.round(100 * server.utilization))}%`) },
  { key: "memory", title: "Memory", first: "descending", text: ifAnswered((server) => `${gb(server.used_memory_gb)} of ${gb(server.memory_gb)} GB`) },
  { key: "services", title: "Services", first: "descending", text: ifAnswered((server) => count(server.services) + (server.arriving ? ` + ${count(server.arriving)} arriving` : "")) },
  { key: "region", title: "Region", first: "ascending", text: (server) => server.region },
];

// Text that is written again loses its selection, and a screen reader says it again.
function fill(node, ...children) {
  if (node.textContent !== children.map((child) => child.textContent ?? child).join("")) {
    node.replaceChildren(...children);
  }
}

// As `fill`, for a list with buttons. One that has the focus keeps it, even if the order changes.
function fillKeepingFocus(node, ...children) {
  const focused = node.contains(document.activeElement) ? document.activeElement.textContent : null;
  fill(node, ...children);
  if (focused === null || node.contains(document.activeElement)) return;
  [...node.querySelectorAll("button")].find((button) => button.textContent === focused)?.focus({ preventScroll: true });
}

const link = (text, onclick) => make("button", { className: "link", onclick }, text);

function makeServerTable(table, more, onSort, onChoose) {
  const order = { sort: "", reverse: false };
  const headings = COLUMNS.map(({ key, title }) => {
    const onclick = () => {
      Object.assign(order, { sort: key, reverse: order.sort === key && !order.reverse });
      onSort();
    };
    return make("th", { scope: "col" }, make("button", { onclick }, title));
  });
  table.tHead.rows[0].append(...headings);

  function draw({ rows, count: found, search }, chosen) {
    COLUMNS.forEach(({ key, first }, at) => {
      const other = first === "ascending" ? "descending" : "ascending";
      headings[at].ariaSort = key !== order.sort ? null : order.reverse ? other : first;
    });
    const lines = rows.map((server) => {
      const cells = COLUMNS.slice(1).map((column) => make("td", {}, column.text(server)));
      return make("tr", { onclick: () => onChoose(server.id) }, make("th", { scope: "row" }, link(server.id)), ...cells);
    });
    fillKeepingFocus(table.tBodies[0], ...lines);
    rows.forEach((server, at) => table.tBodies[0].rows[at].classList.toggle("chosen", server.id === chosen?.id));
    const none = search ? `No server matches “${search}”.` : "";
    fill(more, found > rows.length ? `And ${count(found - rows.length)} more; search to find them.` : found ? "" : none);
  }
  return { order, draw };
}

function drawChosen(node, server, users, onExplain, onClose) {
  node.hidden = !server;
  if (!server) return;
  const facts = COLUMNS.slice(1).flatMap((column) => [make("dt", {}, column.title), make("dd", {}, column.text(server))]);
  const links = users.flatMap((user) => [link(user, () => onExplain(user)), " "]);
  const unlisted = server.services + server.arriving - users.length;
  const rest = users.length && unlisted > 0 ? [`and ${count(unlisted)} more`] : [];
  const close = make("button", { className: "close", onclick: onClose }, "Close");
  fillKeepingFocus(node, make("h3", {}, `Server ${server.id}`), make("dl", {}, ...facts), make("div", {}, ...links, ...rest), close);
}
