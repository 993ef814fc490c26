// Relays WebAuthn between the server and the browser, as standard JSON both ways.
const form = document.querySelector('form[data-options]');

form?.addEventListener('submit', async (event) => {
  event.preventDefault();
  const options = JSON.parse(form.dataset.options);
  try {
    const credential = form.dataset.enrolling === 'true'
      ? await navigator.credentials.create({ publicKey: PublicKeyCredential.parseCreationOptionsFromJSON(options) })
      : await navigator.credentials.get({ publicKey: PublicKeyCredential.parseRequestOptionsFromJSON(options) });
    form.elements.answer.value = JSON.stringify(credential);
    form.submit();
  } catch (error) {
    document.querySelector('.problem').textContent = `The passkey was not used: ${error.message}`;
  }
});
