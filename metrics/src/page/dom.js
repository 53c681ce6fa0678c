// Builds and updates elements. Text only ever becomes a text node, so no name can become markup.

const SVG = "http://www.w3.org/2000/svg";

/** An element from "tag.class.class", its attributes if any, and its children. */
export const html = (...parts) => build((tag) => document.createElement(tag), ...parts);
export const svg = (...parts) => build((tag) => document.createElementNS(SVG, tag), ...parts);

function build(create, selector, ...children) {
  const [tag, ...classes] = selector.split(".");
  const element = create(tag);
  if (classes.length) element.setAttribute("class", classes.join(" "));
  const attributes = children[0]?.constructor === Object ? children.shift() : {};
  for (const [name, value] of Object.entries(attributes)) {
    if (value !== false) element.setAttribute(name, value);
  }
  for (const child of present(children)) element.append(child);
  return element;
}

const present = (children) => children.flat(Infinity).filter((child) => child || child === 0);

/** Makes `children` the content of an element. What is unchanged stays, and stays selected. */
export function show(id, ...children) {
  patchChildren(document.getElementById(id), html("div", children));
}

function patchChildren(shown, wanted) {
  const [have, want] = [[...shown.childNodes], [...wanted.childNodes]];
  want.forEach((node, index) => (have[index] ? patch(have[index], node) : shown.append(node)));
  have.slice(want.length).forEach((node) => node.remove());
}

function patch(shown, wanted) {
  if (shown.nodeName !== wanted.nodeName || shown.id !== wanted.id) {
    shown.replaceWith(wanted);
  } else if (shown.nodeType === Node.TEXT_NODE) {
    if (shown.data !== wanted.data) shown.data = wanted.data;
  } else {
    // Whether something is folded is for the reader to say.
    const names = [...shown.getAttributeNames(), ...wanted.getAttributeNames()];
    for (const name of names.filter((name) => name !== "open")) {
      const value = wanted.getAttribute(name);
      if (value === null) shown.removeAttribute(name);
      else if (value !== shown.getAttribute(name)) shown.setAttribute(name, value);
    }
    patchChildren(shown, wanted);
  }
}
