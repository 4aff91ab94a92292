const byName = new Intl.Collator(undefined, { numeric: true });

function sortBy(heading, sign) {
  const table = heading.closest("table");
  const text = (row) => row.cells[heading.cellIndex].textContent;
  const order = heading.classList.contains("number") ? (a, b) => a - b : byName.compare;
  // Empty cells go last, either way.
  const rows = [...table.tBodies[0].rows].sort(
    (a, b) => !text(a) - !text(b) || sign * order(text(a), text(b)),
  );
  table.tBodies[0].append(...rows);
  for (const other of heading.parentElement.cells) other.ariaSort = null;
  heading.ariaSort = sign > 0 ? "ascending" : "descending";
}

for (const heading of document.querySelectorAll("thead th")) {
  heading.addEventListener("click", () => sortBy(heading, heading.ariaSort === "ascending" ? -1 : 1));
}
