// Names the point nearest to the pointer at once. Where scripts are off, the spots' titles do so more slowly.
(() => {
  if (window.lmmresidHover) return; // one listener serves every report in a notebook
  window.lmmresidHover = true;
  const REACH = 16; // pixels
  const MOST_TIED = 3;
  const spotsByPicture = new WeakMap();
  const tip = Object.assign(document.createElement("div"), { className: "lr-tip", role: "tooltip" });
  let hovered = null;

  function spotsOf(picture) {
    if (!spotsByPicture.has(picture)) {
      const spots = [...picture.querySelectorAll("i")].reverse().map((element) => {
        const text = element.title;
        element.removeAttribute("title");
        return { element, text, x: parseFloat(element.style.left), y: parseFloat(element.style.top) };
      });
      spotsByPicture.set(picture, spots);
    }
    return spotsByPicture.get(picture);
  }

  function nearest(picture, event) {
    const box = picture.getBoundingClientRect();
    let best = null;
    let least = REACH;
    for (const spot of spotsOf(picture)) {
      const distance = Math.hypot(
        box.left + (spot.x * box.width) / 100 - event.clientX,
        box.top + (spot.y * box.height) / 100 - event.clientY,
      );
      if (distance < least) [best, least] = [spot, distance];
    }
    return best;
  }

  function show(picture, spot) {
    const tied = spotsOf(picture).filter((other) => other.x === spot.x && other.y === spot.y);
    const texts = tied.slice(0, MOST_TIED).map((other) => other.text);
    if (tied.length > MOST_TIED) texts.push(`and ${tied.length - MOST_TIED} more here`);
    tip.textContent = texts.join("\n\n");
    tip.style.left = spot.x < 50 ? `calc(${spot.x}% + 10px)` : "";
    tip.style.right = spot.x < 50 ? "" : `calc(${100 - spot.x}% + 10px)`;
    tip.style.top = spot.y < 50 ? `calc(${spot.y}% + 6px)` : "";
    tip.style.bottom = spot.y < 50 ? "" : `calc(${100 - spot.y}% + 6px)`;
    spot.element.classList.add("lr-hovered");
    picture.append(tip);
  }

  function follow(event) {
    const picture = event.target.closest?.(".lmmresid .lr-picture");
    const spot = picture ? nearest(picture, event) : null;
    if (spot === hovered) return;
    hovered?.element.classList.remove("lr-hovered");
    tip.remove();
    hovered = spot;
    if (spot) show(picture, spot);
  }

  document.addEventListener("pointermove", follow);
  document.addEventListener("pointerdown", follow); // a finger does not hover
})();
