#pragma once

#include <algorithm>
#include <chrono>
#include <functional>
#include <list>
#include <mutex>
#include <string>
#include <vector>

#include "server/exports/catalog.h"
#include "server/exports/jobs.h"

namespace diskport::control {

struct ReloadResult {
  std::vector<std::string> errors;  // This is empty after a complete success.
  std::vector<std::string> warnings;
};

// A client that has an export open.
struct ClientState {
  uint64_t id = 0;
  std::string label;
  std::string export_name;
  bool is_writable = false;
  bool is_own = false;  // It is the kernel, on a socket that the server has made for it.
  std::chrono::sys_seconds since;
  const void* image = nullptr;  // These two are only compared.
  const Disk* disk = nullptr;
};

// The server that a session controls. Any loop may call it.
class Host {
 public:
  virtual ~Host() = default;

  virtual ImagePool& images() = 0;
  virtual Jobs& jobs() = 0;
  virtual std::vector<SourceState> sources() = 0;
  virtual Task<std::vector<ClientState>> clients() = 0;
  // Does nothing if there is no such client.
  virtual Task<> disconnect(uint64_t id) = 0;
  virtual Task<ReloadResult> reload() = 0;
  // Is called once an image has grown.
  virtual Task<> on_resized() = 0;
  // Is called once an image has left that file.
  virtual Task<> on_moved(FileId file) = 0;
  // Starts an upgrade, whose result goes to that socket.
  virtual Task<> begin_upgrade(UniqueFd report) = 0;
};

}  // namespace diskport::control
