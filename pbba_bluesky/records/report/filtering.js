const [filter, marked, count] = ["filter", "marked", "count"].map((id) => document.getElementById(id));

function showFittingRows() {
  const words = filter.value.toLowerCase().split(/\s+/);
  const rows = [...document.querySelectorAll("tbody tr")];
  for (const row of rows) {
    const text = [...row.querySelectorAll("td:not(.number)")].map((cell) => cell.textContent).join(" ");
    const fits = words.every((word) => text.toLowerCase().includes(word));
    row.hidden = !fits || (marked?.checked && !row.classList.contains("bad"));
  }
  const shown = rows.filter((row) => !row.hidden).length;
  count.value = `${shown} of ${rows.length} rows`;
  // Paper has no controls, so a line there says that rows are missing.
  const conditions = [filter.value.trim() && `fit "${filter.value.trim()}"`, marked?.checked && "are marked"];
  document.getElementById("filtered").textContent = shown === rows.length
    ? ""
    : `This table is filtered. It has only the ${count.value} that ${conditions.filter(Boolean).join(" and ")}.`;
}

if (filter) {
  for (const control of [filter, marked]) control?.addEventListener("input", showFittingRows);
  showFittingRows();
}
