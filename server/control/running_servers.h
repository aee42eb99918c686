// What commands ask of the servers that are running. All of these may block.
#pragma once

#include <set>
#include "formats/image/servers.h"
#include "io/base/json.h"
#include "server/control/host.h"

namespace diskport::control {

// A server is believed about an image only if it belongs to root, to this process's user, or to one
// who can write to the image anyway. For remote storage, that is taken to be the service's user.
class RunningServers final : public Servers {
 public:
  // The servers list their jobs under the name of the `command`.
  explicit RunningServers(std::string command) : command_(std::move(command)) {}

  std::optional<pid_t> writer_of(const Location& location) override;
  std::optional<EditResult> edit(const Location& location, const ImageEdit& edit) override;
  bool run(const Location& location, const JobRequest& request,
           const JobProgress& progress) override;
  Task<std::vector<std::optional<OpenedImage>>> freeze(std::span<const Wanted> wanted,
                                                       const OpenOptions& options) override;

 private:
  const std::string command_;
};

// Returns an array of the servers that obey this user, each with its exports, clients and jobs.
Json list_servers();
// Returns their process IDs, whatever version they run.
std::set<pid_t> running_servers();
// Drops the client, or cancels the job, that the list has under this ID.
void disconnect(const std::string& id);
// Has the server replace its program, and waits for that.
void upgrade(pid_t server);
// Waits for the result of a reload.
ReloadResult reload(pid_t server);

}  // namespace diskport::control
