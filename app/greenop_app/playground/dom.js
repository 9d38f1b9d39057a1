// Building the page. Text reaches it by textContent only, so a file's words stay words.

export const $ = (id) => document.getElementById(id);

export function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

/** Show a sentence in an element, or hide the element if there is none. */
export function say(id, text = "") {
  Object.assign($(id), { textContent: text, hidden: !text });
}

export function list(id, sentences) {
  $(id).replaceChildren(...sentences.map((text) => element("li", {}, text)));
}

/** A labelled box for one number, which reports each valid change. */
export function numberBox(label, properties, onChange) {
  const input = element("input", { type: "number", step: "any", required: true, ...properties });
  input.onchange = () => input.reportValidity() && onChange(input.valueAsNumber);
  return element("label", {}, label, input);
}

/** A number in few characters. */
export function brief(x, digits = 3) {
  if (x === 0 || (Math.abs(x) >= 1e-3 && Math.abs(x) < 1e5)) return String(Number(x.toPrecision(digits)));
  return x.toExponential(digits - 1).replace(/\.?0*e\+?/, "e");
}
