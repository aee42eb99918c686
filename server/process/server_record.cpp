#include "server/process/server_record.h"

#include <fcntl.h>
#include <sys/file.h>
#include <sys/stat.h>

#include <fstream>
#include <nlohmann/json.hpp>

#include "io/base/error.h"

namespace diskport {
namespace {

// A killed server keeps its lock while one of its threads waits for its own device.
bool is_zombie(pid_t process) {
  std::ifstream status(fmt::format("/proc/{}/status", process));
  for (std::string line; std::getline(status, line);) {
    if (line.starts_with("State:\tZ")) return true;
  }
  return false;
}

}  // namespace

ServerRecord ServerRecord::create(const std::filesystem::path& path) {
  // Nobody else may open it, since holding its lock would make a dead server seem alive.
  UniqueFd file(::open(path.c_str(), O_RDWR | O_CREAT | O_EXCL | O_CLOEXEC, 0600));
  if (!file) fail_system(errno, "{}: cannot create it", path.native());
  if (TEMP_FAILURE_RETRY(flock(file.get(), LOCK_EX)) != 0) {
    const int error = errno;
    unlink(path.c_str());
    fail_system(error, "{}: cannot lock it", path.native());
  }
  return {path, std::move(file)};
}

void ServerRecord::write(Json fields) const {
  fields["server"] = getpid();
  const std::string content = fields.dump() + "\n";
  if (const ssize_t put = pwrite(file_.get(), content.data(), content.size(), 0);
      put != std::ssize(content))
    fail_system(put < 0 ? errno : ENOSPC, "{}: cannot write it", path_.native());
}

std::optional<ServerRecord> ServerRecord::open(const std::filesystem::path& path) {
  UniqueFd file(::open(path.c_str(), O_RDONLY | O_CLOEXEC));
  if (!file) return std::nullopt;
  return ServerRecord(path, std::move(file));
}

Json ServerRecord::fields() const {
  std::string content;
  std::getline(std::ifstream(path_of_descriptor(file_.get())), content);
  Json parsed = Json::parse(content, nullptr, /*allow_exceptions=*/false);
  return parsed.is_object() ? parsed : Json::object();
}

pid_t ServerRecord::server() const { return fields().value("server", 0); }

bool ServerRecord::is_server_alive() const {
  return flock(file_.get(), LOCK_SH | LOCK_NB) != 0 && !is_zombie(server());
}

bool ServerRecord::is_removed() const {
  struct stat status{};
  return fstat(file_.get(), &status) == 0 && status.st_nlink == 0;
}

bool ServerRecord::wait_for_server() const {
  TEMP_FAILURE_RETRY(flock(file_.get(), LOCK_SH));
  return is_removed();
}

// Once it has been removed, its path may belong to another server.
void ServerRecord::remove() const {
  if (!is_removed()) unlink(path_.c_str());
}

}  // namespace diskport
