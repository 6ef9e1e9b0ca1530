const token = document.querySelector("#token");
const fault = document.querySelector("#fault");

document.querySelector("form").addEventListener("submit", async (event) => {
  event.preventDefault();
  const response = await fetch("/v1/session", {
    method: "POST",
    headers: { "Content-Type": "application/json" },
    body: JSON.stringify({ token: token.value.trim() }),
  }).catch(() => null);
  if (response?.ok) return location.replace(`/${location.hash}`);
  fault.textContent =
    response?.status === 401 ? "This token is not valid here." : "The server does not answer. Try again.";
  fault.hidden = false;
  token.setAttribute("aria-invalid", "true");
  token.select();
});
