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
 * Makes old equal to fresh. It touches only what differs, so a selection in the rest stays.
 * @param {ChildNode} old
 * @param {ChildNode} fresh
 */
function patch(old, fresh) {
  if (old.isEqualNode(fresh)) return;
  if (!(old instanceof Element && fresh instanceof Element && old.tagName === fresh.tagName)) {
    old.replaceWith(fresh);
    return;
  }
  // The reader has opened this host, which the node cannot know.
  if (old.hasAttribute("open") && old.getAttribute("data-host") === fresh.getAttribute("data-host")) {
    fresh.setAttribute("open", "");
  }
  for (const name of old.getAttributeNames()) {
    if (!fresh.hasAttribute(name)) old.removeAttribute(name);
  }
  for (const { name, value } of [...fresh.attributes]) old.setAttribute(name, value);
  const [olds, freshes] = [[...old.childNodes], [...fresh.childNodes]];
  for (const [i, child] of olds.entries()) {
    if (i < freshes.length) patch(child, freshes[i]);
    else child.remove();
  }
  old.append(...freshes.slice(olds.length));
}

/** @param {string} html has parts of the page, each with its id */
function swap(html) {
  for (const fresh of [...new DOMParser().parseFromString(html, "text/html").body.children]) patch(part(fresh.id), fresh);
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
 * @param {(ok: boolean, excuse?: string, advice?: string) => void} report hears an excuse if there was nothing to swap in
 */
async function follow(path, pace, report) {
  // fetch refuses a relative path on a page whose address has a password, which location leaves out.
  const url = new URL(path, location.href);
  for (;;) {
    await visible();
    try {
      const response = await fetch(url, { headers: { "Placer-Poll": "1" }, signal: AbortSignal.timeout(pace.timeout) });
      const text = await response.text();
      // Only the page's own handlers send a policy: a proxy's error page is not for swapping in.
      if (response.headers.has("Content-Security-Policy") && text.startsWith("<div id=")) {
        swap(text);
        report(response.ok);
      } else if (response.status === 401 || response.status === 403) {
        report(false, `Not allowed: ${text.trim()}.`, "Reload the page to give another token.");
      } else {
        report(false, `This node answers with HTTP ${response.status}.`);
      }
    } catch {
      report(false, "This node does not answer.");
    }
    await pause(pace.interval);
  }
}

follow("live/status", { interval: 2000, timeout: 15000 }, (ok, excuse, advice = "Any other node serves this page too.") => {
  document.body.classList.toggle("stale", !ok);
  if (ok) part("updated").textContent = ` · Updated ${new Date().toLocaleTimeString()}`;
  if (excuse && part("headline").textContent !== excuse) {
    part("headline").className = "bad";
    part("headline").replaceChildren(element("h1", excuse));
    part("details").replaceChildren(element("p", `The figures below are the last that came. ${advice}`));
  }
});

// This is slower than the status, since it sums every namespace.
follow("live/namespaces", { interval: 10000, timeout: 15000 }, () => {});

follow("live/progress", { interval: 5000, timeout: 70000 }, (_ok, excuse) => {
  if (excuse) part("progress").replaceChildren(element("p", excuse));
});

for (const time of document.querySelectorAll("time")) time.textContent = new Date(time.dateTime).toLocaleTimeString();

document.addEventListener("keydown", (event) => {
  const box = part("find").querySelector("input");
  if (event.key === "/" && !(event.ctrlKey || event.metaKey || event.target instanceof HTMLInputElement)) {
    event.preventDefault();
    box?.focus();
    box?.select();
  }
});
