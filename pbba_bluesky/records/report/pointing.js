const tip = document.getElementById("tip");

document.addEventListener("mousemove", (event) => {
  const title = event.target.closest("svg") && event.target.querySelector(":scope > title");
  tip.hidden = !title;
  if (!title) return;
  tip.textContent = title.textContent;
  const room = document.documentElement.clientWidth - tip.offsetWidth - 8;
  tip.style.left = `${Math.min(event.clientX + 12, room)}px`;
  tip.style.top = `${event.clientY - 32}px`;
});
