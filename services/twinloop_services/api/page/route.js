// The fleet, view and device that are shown. They are kept in the address, so a link can be passed on.

import { element } from "./dom.js";

export const here = () => ({ view: "overview", ...Object.fromEntries(new URLSearchParams(location.hash.slice(1))) });

export function addressOf(view, more = {}) {
  return `#${new URLSearchParams({ fleet: here().fleet ?? "", view, ...more })}`;
}

export const linkTo = (view, text, more = {}) => element("a", { href: addressOf(view, more) }, text);

export function deviceLink(id, name = null) {
  return Object.assign(linkTo("device", name ?? id, { device: id }), { className: "name", title: id });
}
