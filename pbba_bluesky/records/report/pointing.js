// Pointing at a figure names the nearest mark, which need not be the one that was drawn last.
const tip = document.getElementById("tip");
const REACH = 14; // pixels

function markAt(event) {
  const figure = event.target.closest("svg");
  if (!figure) return null;
  let [nearest, least] = [null, REACH];
  for (const series of figure.querySelectorAll(".marks")) {
    const { a, d, e, f } = series.getScreenCTM();
    for (const dot of series.querySelectorAll("circle")) {
      const [x, y] = [a * dot.cx.baseVal.value + e, d * dot.cy.baseVal.value + f];
      const distance = Math.hypot(x - event.clientX, y - event.clientY);
      if (distance < least) [nearest, least] = [dot, distance];
    }
  }
  return nearest ?? event.target;
}

document.addEventListener("mousemove", (event) => {
  const mark = markAt(event);
  const name = mark?.dataset.tip;
  document.querySelector(".pointed")?.classList.remove("pointed");
  tip.hidden = !name;
  if (!name) return;
  mark.classList.add("pointed");
  tip.textContent = name;
  const room = document.documentElement.clientWidth - tip.offsetWidth - 8;
  tip.style.left = `${Math.max(Math.min(event.clientX + 12, room), 0)}px`;
  tip.style.top = `${event.clientY - tip.offsetHeight - 10}px`;
});
