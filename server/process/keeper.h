#pragma once

#include <condition_variable>
#include <map>
#include <mutex>
#include <optional>
#include <span>
#include <thread>

#include "formats/image/keeping.h"
#include "server/config/user.h"
#include "server/daemon/systemd.h"

namespace diskport {

// Starts the keeper when the first image needs one, and starts another if that one dies. It is this
// program again, under a name that `pkill diskport` does not match.
//
// Under systemd, the service's store of descriptors holds each image as well. If the server and the
// keeper are killed together, the next server gets them from there.
class KeeperProcess final : public Keeper {
 public:
  struct Options {
    std::optional<User> user;     // The keeper runs as this user.
    bool logs_to_syslog = false;  // Otherwise it shares this process's standard error.
  };

  // Has the images in `stored`, which an earlier server has left, recovered in the background.
  // REQUIRES: this process will not fork without running another program.
  explicit KeeperProcess(Options options, systemd::StoredDescriptors stored = {});
  KeeperProcess(const KeeperProcess&) = delete;
  KeeperProcess& operator=(const KeeperProcess&) = delete;
  ~KeeperProcess() override { stop(); }

  uint64_t keep(Journal& journal, Descriptors descriptors) override;
  void release(uint64_t number) override;
  void stop() override;

 private:
  struct Image {
    Journal* journal = nullptr;
    Descriptors descriptors;
  };

  void watch();
  // REQUIRES, for the rest: mutex_ is held.
  void require_watcher();
  void try_to_start();
  void start();
  void hand_over(uint64_t number, const Image& image);

  const Options options_;
  std::thread watcher_;

  std::mutex mutex_;  // Guards the fields below. The watcher reads from socket_ without it.
  std::map<uint64_t, Image> images_;
  systemd::StoredDescriptors unrecovered_;  // These are released, and the keeper has work to do.
  uint64_t next_number_;
  UniqueFd socket_;  // It is empty while there is no keeper.
  pid_t id_ = 0;
  bool has_warned_ = false;
  bool awaits_keeper_ = true;
  bool is_stopping_ = false;
  std::condition_variable stopping_;
};

// Is the keeper, if that is what these words of the command line ask for, and returns the exit
// code.
std::optional<int> run_if_keeper(std::span<const char* const> words);

}  // namespace diskport
