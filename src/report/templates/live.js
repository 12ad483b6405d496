// Keeps the page current, and says so when it cannot.
let shown;

async function refresh() {
  const start = performance.now();
  try {
    if (!document.hidden) {
      const response = await fetch(location.href, { signal: AbortSignal.timeout(30000) });
      if (!response.ok) throw new Error(response.statusText);
      const html = await response.text();
      if (html !== shown) {
        const page = new DOMParser().parseFromString(html, "text/html");
        document.querySelector("main").replaceWith(page.querySelector("main"));
        shown = html;
      }
      document.body.classList.remove("stale");
    }
  } catch {
    document.body.classList.add("stale");
  }
  // The page of a large fleet is work for the coordinator, so a slow one is asked for less often.
  const rest = Math.min(10 * (performance.now() - start), 15000);
  setTimeout(refresh, Math.max(rest, document.querySelector(".unfinished") ? 1000 : 3000));
}

setTimeout(refresh, 1000);
