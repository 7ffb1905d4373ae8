"""A worker's live page in a browser."""

from selenium.webdriver import Keys

from tests.support.service import wait_for


class Page:
    def __init__(self, browser, worker):
        self.browser, self.worker = browser, worker
        browser.get(f"http://{worker.http}/")

    def find(self, selector):
        return self.browser.find_element("css selector", selector)

    def texts(self, selector):
        script = "return [...document.querySelectorAll(arguments[0])].map((node) => node.textContent)"
        return self.browser.execute_script(script, selector)

    def shows(self, selector, words):
        wait_for(lambda: words in "".join(self.texts(selector)), f"{words!r} in {selector}", 30)

    def enter(self, selector, text):
        wait_for(self.find(selector).is_displayed, selector, 30)
        self.find(selector).clear()
        self.find(selector).send_keys(text, Keys.ENTER)

    def history(self):
        return [tick["time"] for tick in self.browser.execute_script("return overview.history")]
