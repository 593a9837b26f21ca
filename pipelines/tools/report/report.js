// The page is whole without this script, which adds searching, paging, sorting and readings.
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

// A cell sorts by its `data-sort` number, or else by its text. Cells with no number stay last.
function sortBy(heading) {
  const table = heading.closest("table");
  const column = heading.cellIndex;
  const was = heading.getAttribute("aria-sort");
  const byText = table.tBodies[0].rows[0].cells[column].dataset.sort === undefined;
  const ascending = was ? was === "descending" : byText;
  const collator = new Intl.Collator(undefined, { numeric: true });
  const compare = (first, second) => {
    const [a, b] = [first.cells[column], second.cells[column]];
    if (byText) return collator.compare(a.textContent, b.textContent) * (ascending ? 1 : -1);
    const [x, y] = [parseFloat(a.dataset.sort), parseFloat(b.dataset.sort)];
    if (isNaN(x) || isNaN(y)) return isNaN(x) - isNaN(y);
    return ascending ? x - y : y - x;
  };
  table.tBodies[0].append(...[...table.tBodies[0].rows].sort(compare));
  for (const other of heading.parentElement.cells) other.removeAttribute("aria-sort");
  heading.setAttribute("aria-sort", ascending ? "ascending" : "descending");
}

for (const heading of document.querySelectorAll("table.sortable thead th")) {
  const button = document.createElement("button");
  button.append(...heading.childNodes);
  button.addEventListener("click", () => sortBy(heading));
  heading.append(button);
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
  const share = (event.clientX - box.left) / box.width;
  const distances = svg.dataset.places.split(" ").map((place) => Math.abs(place - share));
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
