"""The keys of each kind of `[[source]]`. No error here quotes a value that may hold a secret."""

import ipaddress
import os
import re
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    SecretStr,
    ValidationInfo,
    model_validator,
)
from yarl import URL

from pdma_producers.bridge.expressions import parse
from pdma_stream.errors import InputError
from pdma_stream.options import parse_http
from pdma_stream.settings.service import Kafka, read_secret

_KAFKA_SECRETS = ("password", "oauth_client_secret")


def _expression(text: str) -> str:
    parse(text)
    return text


def _beside_the_config(path: Path, info: ValidationInfo) -> Path:
    return Path(info.context or "") / path


Text = Annotated[str, Field(min_length=1)]
ExpressionText = Annotated[str, AfterValidator(_expression)]
File = Annotated[Path, Field(strict=False), AfterValidator(_beside_the_config)]


class Source(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", strict=True, allow_inf_nan=False)
    secrets: ClassVar[tuple[str, ...]] = ()
    """Each has the two keys NAME_file and NAME_env."""

    kind: str
    name: str | None = Field(None, pattern=r"^[A-Za-z0-9._-]{1,64}$")
    preset: str | None = None
    to: str | None = None
    each: ExpressionText | None = None
    where: ExpressionText | None = None
    fields: dict[str, ExpressionText] = {}
    time_unit: Literal["s", "ms", "us", "ns"] = "s"
    scale: dict[str, float] = {}
    lookup: dict[str, dict[str, str]] = {}
    max_bytes: int = Field(1_000_000, ge=1, le=2 * 10**8)

    def secret(self, name: str) -> str | None:
        """It is read anew at each call, since a file may be renewed."""
        file, variable = getattr(self, f"{name}_file"), getattr(self, f"{name}_env")
        if file and variable:
            raise InputError(f"{name}_env: has no use beside {name}_file")
        value = _variable(f"{name}_env", variable) if variable else None
        try:
            secret = read_secret(value, file)
        except InputError as error:
            raise InputError(f"{name}_{'file' if file else 'env'}: {error}") from None
        if secret and not secret.isprintable():
            raise InputError(f"{name}_{'file' if file else 'env'}: the secret must be one line of text")
        return secret

    def variables(self) -> set[str]:
        """Those of the environment that hold its secrets."""
        return {variable for name in self.secrets if (variable := getattr(self, f"{name}_env"))}


def _variable(key: str, variable: object) -> SecretStr:
    if not isinstance(variable, str) or variable not in os.environ:
        raise InputError(f"{key}: the variable that it names is not set")
    return SecretStr(os.environ[variable])


class KafkaSource(Source):
    topic: str = Field(pattern=r"^[A-Za-z0-9._-]{1,249}$")
    broker: Text | None = None
    kafka: dict[str, Any] = {}
    """The `kafka.*` settings for `broker`. Our own cluster's login is never sent to another."""
    group: Text | None = None
    start: Literal["earliest", "latest"] = "earliest"

    def cluster_settings(self, folder: Path) -> Kafka:
        given = {
            key: folder / value if key.endswith("_file") and isinstance(value, str) else value
            for key, value in self.kafka.items()
        }
        for name in _KAFKA_SECRETS:
            if name in given:
                raise InputError(f"kafka.{name}: is a secret; give kafka.{name}_file or kafka.{name}_env")
            if f"{name}_env" in given:
                given[name] = _variable(f"kafka.{name}_env", given.pop(f"{name}_env"))
        return Kafka.model_validate(given)

    def variables(self) -> set[str]:
        return {str(self.kafka[key]) for name in _KAFKA_SECRETS if (key := f"{name}_env") in self.kafka}

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.kafka and not self.broker:
            raise ValueError("kafka: needs broker; the settings for --broker go in --config")
        return self


class Client(Source):
    """A source that we connect to."""

    schemes: ClassVar[tuple[str, ...]]
    """In pairs: without TLS, and with it."""

    url: str
    username: Text | None = None
    password_file: File | None = None
    password_env: Text | None = None
    ca_file: File | None = None
    cert_file: File | None = None
    key_file: File | None = None

    @property
    def uses_tls(self) -> bool:
        return self.url.partition("://")[0].lower() in self.schemes[1::2]

    @property
    def is_file(self) -> bool:
        return False

    @property
    def shown_address(self) -> str:
        """The rest of a URL may hold a key."""
        return str(URL(self.url).origin())

    @model_validator(mode="after")
    def _can_connect(self) -> Self:
        if not self.is_file:
            self._check_url()
        if (self.password_file or self.password_env) and not self.username:
            raise ValueError("username: is missing, and a password needs one")
        if (self.ca_file or self.cert_file) and not self.uses_tls:
            raise ValueError(f"url: must begin with {self.schemes[1]}:// for ca_file or cert_file to be used")
        if self.key_file and not self.cert_file:
            raise ValueError("key_file: needs cert_file")
        return self

    def _check_url(self) -> None:
        try:
            url = URL(self.url)
        except ValueError:
            url = URL()
        if url.scheme not in self.schemes or not url.host or url.explicit_port == 0 or " " in url.host:
            raise ValueError(f"url: must be {' or '.join(self.schemes)}, then ://HOST and perhaps :PORT")
        if url.user or url.password:
            raise ValueError("url: takes no login; give username, and password_file or password_env")


class MqttSource(Client):
    secrets = ("password",)
    schemes = ("mqtt", "mqtts", "ws", "wss")

    topic: Text
    version: Annotated[Literal["5", "3.1.1"], BeforeValidator(str)] = "5"
    client_id: Text | None = None
    session_expiry_s: int = Field(86_400, ge=1, lt=2**32)

    @model_validator(mode="after")
    def _has_a_filter(self) -> Self:
        if not re.fullmatch(r"((\+|[^/+#\0]*)/)*(\+|#|[^/+#\0]*)", self.topic):
            raise ValueError("topic: + must be a whole level, and # the whole last level")
        return self


class PolledSource(Client):
    secrets = ("password", "token")
    schemes = ("http", "https")

    every_s: float = Field(15, ge=0.1, le=86_400)
    max_bytes: int = Field(32_000_000, ge=1, le=2 * 10**8)
    headers: dict[Annotated[str, Field(pattern=r"^[\w-]+$")], Annotated[str, Field(pattern=r"^[ -~]*$")]] = {}
    token_file: File | None = None
    token_env: Text | None = None
    token_header: str | None = Field(None, pattern=r"^[A-Za-z0-9_-]+$")
    token_parameter: Text | None = None

    @model_validator(mode="after")
    def _has_one_login(self) -> Self:
        has_token, places = self.token_file or self.token_env, [self.token_header, self.token_parameter]
        if any(places) and not has_token:
            raise ValueError("token_file: is missing, and token_header or token_parameter needs a token")
        if all(places):
            raise ValueError("token_parameter: has no use beside token_header")
        if has_token and self.username and not any(places):
            raise ValueError("username: has no use beside a bearer token")
        if "authorization" in map(str.lower, self.headers):
            raise ValueError("headers: Authorization is a secret; give token_file or token_env")
        return self


class PrometheusSource(PolledSource):
    query: Text | None = None
    selector: str = ""


class GtfsSource(PolledSource):
    """Its `url` may be a file's path."""

    max_bytes: int = Field(8_000_000, ge=1, le=2 * 10**8)
    """Converting a feed takes up to 60 times its size in memory."""

    @property
    def is_file(self) -> bool:
        return "://" not in self.url or self.url.startswith("file://")

    @property
    def shown_address(self) -> str:
        return self.url.partition("?")[0] if self.is_file else super().shown_address

    def path(self, folder: Path) -> Path:
        return folder / (URL(self.url).path if "://" in self.url else self.url)


class WebhookSource(Source):
    secrets = ("token",)

    listen: str = "127.0.0.1:6069"
    path: str = Field("/", pattern=r"^/[A-Za-z0-9._~/-]*$")
    token_file: File | None = None
    token_env: Text | None = None

    @model_validator(mode="after")
    def _is_protected(self) -> Self:
        try:
            host, _ = parse_http(self.listen)
        except InputError:
            raise ValueError("listen: must be HOST:PORT") from None
        if not (_is_loopback(host) or self.token_file or self.token_env):
            raise ValueError("listen: an address beyond loopback needs token_file or token_env")
        return self


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


SOURCE_KINDS: dict[str, type[Source]] = {
    "kafka": KafkaSource,
    "mqtt": MqttSource,
    "prometheus": PrometheusSource,
    "gtfs-realtime": GtfsSource,
    "webhook": WebhookSource,
}
