// Shows one screen at a time. Each is a new copy of its template, so nothing of an earlier
// screen, or of an earlier user, stays in the page.
export const $ = (id) => document.getElementById(id);
export const cancelled = new Error('Cancelled.');

// The second click of a double click would land on whatever the next screen has in that place.
document.addEventListener('click', (event) => {
  if (event.detail > 1 && event.target.closest('button')) event.preventDefault();
});

// show displays a screen, and resolves to the button that the person presses there. The screen
// is then inert, so nothing is sent twice. parts fills the template's elements by id, with text
// or with other elements, and never with HTML. A part that is false is removed.
export function show(name, parts = {}) {
  const screen = $(`${name}-screen`).content.firstElementChild.cloneNode(true);
  for (const [id, part] of Object.entries(parts)) {
    const target = screen.querySelector(`#${id}`);
    if (part === false) target.remove();
    else if (part === true) continue;
    else if (target.matches('input')) target.value = part;
    else target.replaceChildren(...[part].flat());
  }
  $('screen').replaceChildren(screen);
  (screen.querySelector('#answer') ?? screen.querySelector('h1')).focus({ preventScroll: true });
  scrollTo(0, 0);
  return new Promise((resolve, reject) => {
    screen.onsubmit = (event) => {
      event.preventDefault();
      screen.inert = true;
      $('notice').textContent = $('problem').textContent = '';
      if (event.submitter.value === 'cancel') reject(cancelled);
      else resolve(event.submitter);
    };
  });
}

export function clearScreen() {
  $('screen').replaceChildren();
}

// say puts a message at the top of the page, as a 'notice' or as a 'problem'.
export function say(id, text) {
  $(id).textContent = text;
  scrollTo(0, 0);
}

export function element(tag, properties) {
  return Object.assign(document.createElement(tag), properties);
}
