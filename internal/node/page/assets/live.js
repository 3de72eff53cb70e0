// Keeps the page current. The node renders everything; this swaps the parts in.

/**
 * @param {string} id
 * @returns {HTMLElement}
 */
function part(id) {
  const element = document.getElementById(id);
  if (!element) throw new Error(`the page has no #${id}`);
  return element;
}

/** @param {number} milliseconds */
const pause = (milliseconds) => new Promise((resolve) => setTimeout(resolve, milliseconds));

/** Waits until somebody can see the page. */
async function visible() {
  while (document.hidden) {
    await new Promise((resolve) => document.addEventListener("visibilitychange", resolve, { once: true }));
  }
}

/**
 * Replaces the content of each part that has changed, unless the reader has selected some of it.
 * @param {string} html
 */
function swap(html) {
  for (const fresh of [...new DOMParser().parseFromString(html, "text/html").body.children]) {
    const old = part(fresh.id);
    const selection = getSelection();
    const selected = selection?.type === "Range" && old.contains(selection.anchorNode);
    if (!old.isEqualNode(fresh) && !(selected && old.className === fresh.className)) {
      old.className = fresh.className;
      old.replaceChildren(...fresh.childNodes);
    }
  }
}

/**
 * @param {string} tag
 * @param {string} text
 * @returns {HTMLElement}
 */
const element = (tag, text) => Object.assign(document.createElement(tag), { textContent: text });

/**
 * Fetches path again and again, one request at a time, and none from a hidden tab.
 * @param {string} path
 * @param {{interval: number, timeout: number}} pace in milliseconds
 * @param {(ok: boolean, excuse?: string) => void} report hears an excuse if there was nothing to swap in
 */
async function follow(path, pace, report) {
  // fetch refuses a relative path on a page whose address has a password, which location leaves out.
  const url = new URL(path, location.href);
  for (;;) {
    await visible();
    try {
      const response = await fetch(url, { signal: AbortSignal.timeout(pace.timeout) });
      const text = await response.text();
      // Only the page's own handlers send a policy: a proxy's error page is not for swapping in.
      if (response.headers.has("Content-Security-Policy") && text.startsWith("<div id=")) {
        swap(text);
        report(response.ok);
      } else if (response.status === 401 || response.status === 403) {
        report(false, `Not allowed: ${text.trim()}.`);
        return;
      } else {
        report(false, `This node answers with HTTP ${response.status}.`);
      }
    } catch {
      report(false, "This node does not answer.");
    }
    await pause(pace.interval);
  }
}

follow("live/status", { interval: 2000, timeout: 15000 }, (ok, excuse) => {
  document.body.classList.toggle("stale", !ok);
  if (ok) part("updated").textContent = ` · Updated ${new Date().toLocaleTimeString()}`;
  if (excuse && part("headline").textContent !== excuse) {
    part("headline").className = "bad";
    part("headline").replaceChildren(element("h1", excuse));
    part("details").replaceChildren(element("p", "The figures below are the last that came. Any other node serves this page too."));
  }
});

follow("live/progress", { interval: 5000, timeout: 70000 }, (_ok, excuse) => {
  if (excuse) part("progress").replaceChildren(element("p", excuse));
});

document.addEventListener("keydown", (event) => {
  const box = part("find").querySelector("input");
  if (event.key === "/" && !(event.ctrlKey || event.metaKey || event.target instanceof HTMLInputElement)) {
    event.preventDefault();
    box?.focus();
    box?.select();
  }
});
