// Elements and wording. A string becomes a text node, never markup.

export const byId = (id) => document.getElementById(id);

// element("p.muted", "text", child) makes <p class="muted">. Empty children are left out.
export function element(selector, ...children) {
  const [tag, ...classes] = selector.split(".");
  const made = document.createElement(tag);
  made.classList.add(...classes);
  return fill(made, ...children);
}

export function fill(parent, ...children) {
  parent.replaceChildren(...children.flat().filter(Boolean));
  return parent;
}

export function bar(value, most) {
  const filled = element("span");
  filled.style.width = `${most ? (100 * value) / most : 0}%`;
  return element("span.bar", filled);
}

// A box that scrolls must take the focus, or a keyboard cannot scroll it.
export function scrolling(content) {
  return Object.assign(element("div.scrolling", content), { tabIndex: 0 });
}

export const number = (value) => value.toLocaleString("en", { maximumFractionDigits: 2 });

export const counted = (count, noun) => `${number(count)} ${noun}${count === 1 ? "" : "s"}`;

export const duration = (ms) => (ms < 1000 ? `${Math.round(ms)} ms` : `${number(ms / 1000)} s`);

export const sentence = (text) => `${text.charAt(0).toUpperCase()}${text.slice(1)}.`;

export const shortened = (text, most) => (text.length > most ? `${text.slice(0, most)}…` : text);

export async function copy(text) {
  try {
    await navigator.clipboard.writeText(text);
    return true;
  } catch {
    // Over plain HTTP there is no clipboard API, except on localhost.
    const focused = document.activeElement;
    const holder = Object.assign(element("textarea.offscreen"), { value: text });
    document.body.append(holder);
    holder.select();
    const copied = document.execCommand("copy");
    holder.remove();
    focused.focus();
    return copied;
  }
}
