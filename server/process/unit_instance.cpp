#include "server/process/unit_instance.h"

#include <sys/un.h>
#include <unistd.h>

#include <algorithm>
#include <charconv>

#include "io/base/error.h"
#include "io/base/log.h"
#include "io/base/text.h"
#include "io/crypto/digest.h"

namespace diskport {
namespace {

constexpr std::string_view kRuntimeDirectory = "/run/diskport";
constexpr size_t kHashBytes = 12;

// A hyphen stands for a slash, and \xNN for any other byte.
std::string unescaped_path(std::string_view name) {
  constexpr size_t kEscapeSize = 4;
  std::string path = "/";
  for (std::string_view rest = name == "-" ? "" : name; !rest.empty();) {
    if (rest.front() != '\\') {
      path += rest.front() == '-' ? '/' : rest.front();
      rest.remove_prefix(1);
      continue;
    }
    uint8_t byte = 0;
    if (rest.size() < kEscapeSize || rest[1] != 'x' ||
        std::from_chars(&rest[2], &rest[2] + 2, byte, 16).ptr != &rest[2] + 2 || byte == 0) {
      fail(EINVAL, "\"{}\" is not an escaped path; make the name with `systemd-escape --path`",
           name);
    }
    path += static_cast<char>(byte);
    rest.remove_prefix(kEscapeSize);
  }
  return path;
}

}  // namespace

UnitInstance::UnitInstance(const std::string& name)
    : image_(unescaped_path(name)),
      usual_socket_(fmt::format("{}/{}.sock", kRuntimeDirectory, name)),
      socket_(usual_socket_) {
  if (socket_.native().size() < sizeof(sockaddr_un::sun_path)) return;
  const Secret hash = Digest("sha256", name).of({as_bytes(name)});
  socket_.replace_filename(hex_of(hash.bytes().first(kHashBytes)) + ".sock");
}

UnitInstance::~UnitInstance() {
  if (has_link_) unlink(usual_socket_.c_str());
}

void UnitInstance::link_socket() {
  if (socket_ == usual_socket_) return;
  unlink(usual_socket_.c_str());
  has_link_ = symlink(socket_.filename().c_str(), usual_socket_.c_str()) == 0;
  if (!has_link_)
    log::warning("{}: cannot create the link: {}", usual_socket_.native(), errno_text(errno));
}

}  // namespace diskport
