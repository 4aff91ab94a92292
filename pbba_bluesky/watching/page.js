const element = (selector) => document.querySelector(selector);
const buttons = [...document.querySelectorAll("header button")];
const PATIENCE_MS = 10000;
let news = { version: null };
let reportedRun = "";

function showTrouble(text) {
  element("#trouble").textContent = text;
  element("#trouble").hidden = !text;
}

function showStatus() {
  for (const id of ["activity", "time", "comment"]) element(`#${id}`).textContent = news[id];
  if (news.fraction === null) element("progress").removeAttribute("value");
  else element("progress").value = news.has_ended ? 1 : news.fraction;
  element("header").classList.toggle("paused", news.is_paused);
  for (const button of buttons) button.disabled = !news.commands.includes(button.id);
}

// Each part keeps its own element, and so its scroll position.
function showParts(html) {
  const parts = new DOMParser().parseFromString(html, "text/html");
  for (const part of document.querySelectorAll("[data-part]")) {
    part.replaceChildren(...(parts.getElementById(part.id)?.childNodes ?? []));
  }
}

function showReport() {
  if (news.has_report && reportedRun !== news.run) {
    reportedRun = news.run;
    element("iframe").src = `report?run=${news.run}`;
  }
  element("iframe").hidden = !news.has_report;
  element("main").hidden = news.has_report;
}

function showContact(hasContact) {
  element("main").classList.toggle("stale", !hasContact);
  if (hasContact || news.has_ended) return showTrouble("");
  showTrouble("No contact with the program. A run may still be going on: look at its terminal.");
  for (const button of buttons) button.disabled = true;
}

for (const button of buttons) {
  button.addEventListener("click", async () => {
    button.disabled = true;
    // The next news shows what came of it.
    await fetch(`${button.id}?run=${news.run}`, { method: "POST" }).catch(() => showContact(false));
  });
}

while (true) {
  try {
    const address = `state?${new URLSearchParams({ version: news.version })}`;
    news = await (await fetch(address, { signal: AbortSignal.timeout(PATIENCE_MS) })).json();
    showStatus();
    if ("parts" in news) showParts(news.parts);
    showReport();
    showContact(true);
  } catch {
    showContact(false);
    await new Promise((resolve) => setTimeout(resolve, 2000));
  }
}
