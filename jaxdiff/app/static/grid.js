// Moving about the grid by keyboard, and opening a cell's menu.
import { byId } from "./parts.js";

const MOVES = { ArrowUp: [-1, 0], ArrowDown: [1, 0], ArrowLeft: [0, -1], ArrowRight: [0, 1] };
const MARGIN_PIXELS = 8;

export function onCellChosen(choose) {
  const open = cell => {
    focus(cell);
    const row = cell.parentElement.dataset.row;
    const column = byId("grid").rows[0].cells[cell.cellIndex].dataset.column;
    if (row || column) choose({ row, column }, () => showMenuAt(cell));
  };
  byId("check").addEventListener("click", ({ target }) => {
    const cell = target.closest("#grid :is(td, th)");
    if (cell) open(cell);
  });
  byId("check").addEventListener("keydown", event => {
    const cell = event.target.closest("#grid :is(td, th)");
    if (!cell || !(event.key in MOVES || event.key === "Enter" || event.key === " ")) return;
    event.preventDefault();
    if (!(event.key in MOVES)) return open(cell);
    const [down, right] = MOVES[event.key];
    focus(cellAt(cell.parentElement.rowIndex + down, cell.cellIndex + right) ?? cell);
  });
  byId("menu").addEventListener("click", ({ target, currentTarget }) => {
    if (target === currentTarget) currentTarget.close();
  });
}

// Redraw the grid without losing the user's place in it.
export function keepingPlace(redraw) {
  const { scrollTop, scrollLeft } = byId("grid-frame") ?? {};
  const cell = document.activeElement.closest("#grid :is(td, th)");
  const place = cell && [cell.parentElement.rowIndex, cell.cellIndex];
  redraw();
  byId("grid-frame")?.scrollTo(scrollLeft ?? 0, scrollTop ?? 0);
  if (place && cellAt(...place)) focus(cellAt(...place));
}

function cellAt(row, column) {
  return byId("grid")?.rows[row]?.cells[column];
}

function focus(cell) {
  byId("grid").querySelector("[tabindex='0']").tabIndex = -1;
  cell.tabIndex = 0;
  cell.focus();
}

function showMenuAt(cell) {
  const menu = byId("menu");
  menu.showModal();
  const { left, bottom } = cell.getBoundingClientRect();
  const within = (wanted, room) => `${Math.max(MARGIN_PIXELS, Math.min(wanted, room - MARGIN_PIXELS))}px`;
  menu.style.left = within(left, innerWidth - menu.offsetWidth);
  menu.style.top = within(bottom, innerHeight - menu.offsetHeight);
}
