// The page is whole without this script, which adds searching, paging and readings on pointing.
"use strict";

for (const cards of document.querySelectorAll(".cards")) {
  const page = Number(cards.dataset.page);
  const search = cards.parentElement.querySelector("input");
  if (!search) continue;
  const more = document.createElement("button");
  let shown = page;
  const update = () => {
    const wanted = search.value.toLowerCase();
    let found = 0;
    for (const card of cards.children) {
      const matches = card.querySelector("bdi").textContent.toLowerCase().includes(wanted);
      card.hidden = !matches || ++found > shown;
    }
    more.hidden = found > 0 && found <= shown;
    more.disabled = !found;
    more.textContent = found ? `Show more (${found - shown} left)` : "No key matches";
  };
  search.addEventListener("input", () => {
    shown = page;
    update();
  });
  more.addEventListener("click", () => {
    shown *= 4;
    update();
  });
  cards.after(more);
  update();
}

const tip = document.createElement("div");
tip.className = "tip";
tip.hidden = true;
document.body.append(tip);

function readingAt(event) {
  const svg = event.target.closest("svg[data-readings]");
  if (!svg) return event.target.dataset?.reading;
  const readings = svg.dataset.readings.split("|");
  const box = svg.getBoundingClientRect();
  const x = ((event.clientX - box.left) / box.width) * svg.viewBox.baseVal.width;
  const points = svg.querySelector(".line").points;
  const distances = readings.map((_, i) => Math.abs(points[i].x - x));
  return readings[distances.indexOf(Math.min(...distances))];
}

function point(event) {
  const reading = readingAt(event);
  tip.hidden = !reading;
  if (!reading) return;
  tip.textContent = reading;
  const room = document.documentElement.clientWidth - tip.offsetWidth - 8;
  tip.style.left = `${Math.max(8, Math.min(event.clientX - tip.offsetWidth / 2, room))}px`;
  tip.style.top = `${event.clientY - tip.offsetHeight - 14}px`;
}

addEventListener("pointermove", point);
addEventListener("pointerdown", point);
addEventListener("scroll", () => (tip.hidden = true));
