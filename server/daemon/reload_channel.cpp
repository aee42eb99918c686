#include "server/daemon/reload_channel.h"

#include <sys/socket.h>
#include <sys/un.h>

#include <array>

#include "io/base/error.h"
#include "io/base/log.h"
#include "io/base/parsing.h"
#include "io/base/text.h"

namespace diskport {
namespace {

// The answer has a line for each message, and a last line that shows that it is complete.
constexpr std::string_view kErrorPrefix = "error ";
constexpr std::string_view kWarningPrefix = "warning ";
constexpr std::string_view kLastLine = "end\n";
// An answer of this size fits into the socket's buffer.
constexpr size_t kMaxAnswerSize = 64 * kKiB;

// Containers may share abstract sockets while they have process IDs of their own, so the name also
// identifies the PID namespace.
sockaddr_un address_of(pid_t server) {
  struct stat pid_namespace{};
  stat("/proc/self/ns/pid", &pid_namespace);
  sockaddr_un address{.sun_family = AF_UNIX, .sun_path = {}};
  fmt::format("diskport/reload/{}/{}", pid_namespace.st_ino, server)
      .copy(&address.sun_path[1], sizeof address.sun_path - 1);
  return address;
}

std::optional<ucred> peer_of(const UniqueFd& socket) {
  ucred peer{};
  socklen_t size = sizeof peer;
  if (getsockopt(socket.get(), SOL_SOCKET, SO_PEERCRED, &peer, &size) != 0) return std::nullopt;
  return peer;
}

std::string receive_answer(const UniqueFd& socket) {
  std::string answer(2 * kMaxAnswerSize, '\0');
  size_t size = 0;
  for (ssize_t got = 1; got > 0; size += std::max<ssize_t>(got, 0))
    got = TEMP_FAILURE_RETRY(read(socket.get(), &answer[size], answer.size() - size));
  answer.resize(size);
  return answer;
}

}  // namespace

std::unique_ptr<Listener> listen_for_reload_requests() {
  const sockaddr_un address = address_of(getpid());
  UniqueFd fd(socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0));
  if (!fd || bind(fd.get(), reinterpret_cast<const sockaddr*>(&address), sizeof address) != 0 ||
      listen(fd.get(), SOMAXCONN) != 0) {
    log::warning("`diskport reload` will not work ({}); send SIGHUP instead", errno_text(errno));
    return nullptr;
  }
  return std::make_unique<Listener>(std::move(fd));
}

bool may_request_reload(const UniqueFd& client) {
  const std::optional<ucred> peer = peer_of(client);
  return peer && (peer->uid == 0 || peer->uid == geteuid());
}

void send_reload_result(const UniqueFd& client, const ReloadResult& result) {
  std::string answer;
  const auto append_lines = [&](std::string_view prefix, const std::vector<std::string>& messages) {
    for (const std::string& message : messages)
      answer += fmt::format("{}{}\n", prefix, printable(message));
  };
  append_lines(kErrorPrefix, result.errors);
  append_lines(kWarningPrefix, result.warnings);
  if (answer.size() > kMaxAnswerSize) answer.replace(kMaxAnswerSize, std::string::npos, "\n");
  answer += kLastLine;
  send(client.get(), answer.data(), answer.size(), MSG_DONTWAIT | MSG_NOSIGNAL);
}

std::optional<ReloadResult> request_reload(pid_t server) {
  const sockaddr_un address = address_of(server);
  const UniqueFd fd(socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0));
  if (connect(fd.get(), reinterpret_cast<const sockaddr*>(&address), sizeof address) != 0)
    return std::nullopt;
  // Anyone can take an abstract name.
  if (const std::optional<ucred> peer = peer_of(fd); !peer || peer->pid != server)
    return std::nullopt;
  const std::string answer = receive_answer(fd);
  if (!answer.ends_with(kLastLine))
    fail(EIO, "process {} stopped before it had reloaded; see its log", server);
  ReloadResult result;
  for (const std::string_view line : split(answer, "\n")) {
    if (line.starts_with(kErrorPrefix))
      result.errors.emplace_back(line.substr(kErrorPrefix.size()));
    if (line.starts_with(kWarningPrefix))
      result.warnings.emplace_back(line.substr(kWarningPrefix.size()));
  }
  return result;
}

}  // namespace diskport
