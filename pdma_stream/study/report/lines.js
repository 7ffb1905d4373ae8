// Each name in a legend switches its lines off and on, in every chart of the page.
"use strict";

function switchLine(key, isOn) {
  for (const node of document.querySelectorAll(`[data-line="${key}"], [data-key="${key}"]`)) {
    node.classList.toggle("off", !isOn);
    if (node.role === "checkbox") node.ariaChecked = isOn;
  }
}

for (const node of document.querySelectorAll("[data-key]")) {
  const flip = () => switchLine(node.dataset.key, node.classList.contains("off"));
  node.onclick = flip;
  if (!node.querySelector("text")) continue; // The sample of the line, beside its name.
  Object.assign(node, { role: "checkbox", ariaChecked: true, ariaLabel: node.textContent.trim(), tabIndex: 0 });
  node.onkeydown = (event) => {
    if (event.key !== " " && event.key !== "Enter") return;
    event.preventDefault();
    flip();
  };
}
