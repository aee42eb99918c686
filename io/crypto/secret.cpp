#include "io/crypto/secret.h"

#include <fcntl.h>
#include <openssl/evp.h>
#include <sys/prctl.h>

#include "io/base/access_advice.h"
#include "io/base/c_handle.h"
#include "io/base/error.h"
#include "io/base/unique_fd.h"

namespace diskport {
namespace {

// It reads straight from the descriptor, so that no library's buffer keeps a copy.
Secret read_secret(int fd, const std::string& name, bool stop_at_newline) {
  constexpr size_t kMaxSecretSize = 1 * kMiB;
  forbid_core_files();
  Secret space(kMaxSecretSize + 1);
  size_t size = 0;
  while (!stop_at_newline || size == 0 || space.bytes()[size - 1] != '\n') {
    const ssize_t got = read(fd, &space.bytes()[size], space.size() - size);
    if (got < 0) fail_system(errno, "{}: cannot read it", name);
    if (got == 0) break;
    size += static_cast<size_t>(got);
    if (size > kMaxSecretSize) fail(EFBIG, "{}: it has over 1 MiB; is it the right file?", name);
  }
  return Secret(space.bytes().first(size));
}

}  // namespace

void forbid_core_files() { prctl(PR_SET_DUMPABLE, 0, 0, 0, 0); }

Secret read_secret_line(int fd, const std::string& name) { return read_secret(fd, name, true); }

Secret read_secret_file(const std::filesystem::path& path) {
  const UniqueFd fd(open(path.c_str(), O_RDONLY | O_CLOEXEC));
  if (!fd) fail_to_access(path, "open it", errno);
  return read_secret(fd.get(), path, false);
}

std::optional<Secret> decode_base64(std::string_view text) {
  const CHandle<EVP_ENCODE_CTX, EVP_ENCODE_CTX_free> decoder(allocated(EVP_ENCODE_CTX_new()));
  Secret bytes(text.size() + 1);
  int most = 0;
  int rest = 0;
  EVP_DecodeInit(decoder.get());
  // OpenSSL takes a hyphen for the end of the text, and would drop what follows without an error.
  if (text.find('-') != std::string_view::npos ||
      EVP_DecodeUpdate(decoder.get(), bytes.bytes().data(), &most, as_bytes(text).data(),
                       static_cast<int>(text.size())) < 0 ||
      EVP_DecodeFinal(decoder.get(), bytes.bytes().subspan(most).data(), &rest) < 0) {
    return std::nullopt;
  }
  return Secret(bytes.bytes().first(most + rest));
}

}  // namespace diskport
