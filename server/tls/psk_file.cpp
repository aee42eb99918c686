#include "server/tls/psk_file.h"

#include <openssl/ssl.h>

#include <charconv>
#include <optional>

#include "io/base/error.h"
#include "io/base/text.h"
#include "io/crypto/secret.h"

namespace diskport {
namespace {

std::optional<Secret> from_hex(std::string_view hex) {
  Secret bytes(hex.size() / 2);
  for (size_t index = 0; index < bytes.size(); ++index) {
    const char* digits = hex.data() + (2 * index);
    if (std::from_chars(digits, digits + 2, bytes.bytes()[index], 16).ptr != digits + 2)
      return std::nullopt;
  }
  if (hex.empty() || hex.size() % 2 != 0) return std::nullopt;
  return bytes;
}

// psktool writes a name that has a colon in it as '#' and hex digits.
std::string user_name(std::string_view stored) {
  const std::optional<Secret> decoded =
      stored.starts_with('#') ? from_hex(stored.substr(1)) : std::nullopt;
  return std::string(decoded ? as_text(decoded->bytes()) : stored);
}

}  // namespace

std::map<std::string, Secret> read_psk_file(const std::filesystem::path& path) {
  const Secret content = read_secret_file(path);
  std::string_view rest = plain_text(as_text(content.bytes()), path);
  std::map<std::string, Secret> keys;
  for (size_t number = 1; !rest.empty(); ++number) {
    const size_t length = std::min(rest.find_first_of("\r\n"), rest.size());
    const std::string_view line = trimmed(rest.substr(0, length));
    rest.remove_prefix(
        std::min(length + (rest.substr(length).starts_with("\r\n") ? 2 : 1), rest.size()));
    if (line.empty()) continue;
    const size_t colon = std::min(line.find(':'), line.size() - 1);
    const std::string user = user_name(trimmed(line.substr(0, colon)));
    std::optional<Secret> key = from_hex(trimmed(line.substr(colon + 1)));
    // The line is not quoted, because it may hold a key.
    if (user.empty() || user.size() > PSK_MAX_IDENTITY_LEN || !key ||
        key->size() > PSK_MAX_PSK_LEN) {
      fail(EINVAL,
           "{}:{}: a line must be USER:KEY with the key in hex digits, as psktool writes it",
           path.native(), number);
    }
    if (!keys.emplace(user, std::move(*key)).second) {
      fail(EINVAL, "{}:{}: the user \"{}\" has a key already; remove one of them", path.native(),
           number, user);
    }
  }
  if (keys.empty()) fail(EINVAL, "{}: it holds no key; make one with psktool", path.native());
  return keys;
}

}  // namespace diskport
