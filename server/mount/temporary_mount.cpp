#include "server/mount/temporary_mount.h"

#include <sys/prctl.h>
#include <sys/wait.h>
#include <csignal>
#include <nlohmann/json.hpp>
#include "io/async/scheduler.h"
#include "io/base/interruption.h"
#include "io/base/log.h"
#include "server/control/channel.h"

namespace diskport {
namespace {

// This bounds the images that are open at once, and the wait for the first result.
constexpr size_t kMaxGuestsInVm = 32;

// A child process that sends one reply, and may then go on until it gets SIGTERM.
class Delegate {
 public:
  using Reply = std::function<void(const Json&)>;

  // `after_end` is called in this process once the child has ended.
  explicit Delegate(
      const std::function<void(const Reply&)>& work, std::function<void()> after_end = [] {})
      : after_end_(std::move(after_end)) {
    SocketPair ends = SocketPair::make();
    socket_ = std::move(ends.kernel);
    const pid_t parent = getpid();
    if (std::fflush(stdout) != 0) fail_system(errno, "cannot write the output");
    child_ = fork();
    if (child_ < 0) fail_system(errno, "cannot start a process");
    if (child_ == 0) run_child(work, parent, control::Channel(ends.server.get(), 0));
    cleanup_.emplace([this] { stop(); });
  }
  Delegate(const Delegate&) = delete;
  Delegate& operator=(const Delegate&) = delete;
  ~Delegate() { stop(); }

  Json reply() const {
    std::optional<Json> message = control::Channel(socket_.get(), control::kMaxReplySize).receive();
    halt_if_interrupted();
    if (!message) fail(EIO, "the process that reads it has been ended");
    if (message->contains("error")) fail(EIO, "{}", control::text_in(*message, "error"));
    return std::move(*message);
  }

 private:
  [[noreturn]] static void run_child(const std::function<void(const Reply&)>& work, pid_t parent,
                                     const control::Channel& channel) {
    forget_interrupt_cleanups();
    prctl(PR_SET_PDEATHSIG, SIGTERM);
    try {
      if (getppid() == parent) work([&](const Json& message) { channel.send(message); });
    } catch (const Interrupted&) {  // NOLINT(bugprone-empty-catch)
      // The parent sees that it has ended.
    } catch (const std::exception& error) {
      channel.send({{"error", error.what()}});
    }
    _exit(0);
  }

  void stop() {
    std::call_once(stopping_, [this] {
      kill(child_, SIGTERM);
      TEMP_FAILURE_RETRY(waitpid(child_, nullptr, 0));
      try {
        after_end_();
      } catch (const Error& error) {
        log::warning("{}", error.what());
      }
    });
  }

  const std::function<void()> after_end_;
  UniqueFd socket_;
  pid_t child_ = 0;
  std::once_flag stopping_;
  std::optional<InterruptCleanup> cleanup_;
};

Json message_of(const std::vector<MountedGuest>& guests) {
  Json list = Json::array();
  for (const MountedGuest& guest : guests) {
    Json volumes = Json::array();
    for (const MountOutcome& volume : guest.volumes) {
      volumes.push_back({{"name", volume.name},
                         {"type", volume.content.type},
                         {"files", volume.may_hold_files},
                         {"tags", volume.tags},
                         {"mounted", volume.is_mounted},
                         {"place", volume.driver_directory},
                         {"note", volume.note}});
    }
    list.push_back({{"source", guest.source},
                    {"failure", guest.failure},
                    {"directory", guest.directory.native()},
                    {"volumes", std::move(volumes)}});
  }
  return {{"guests", std::move(list)}};
}

std::vector<MountedGuest> guests_in(const Json& message) {
  std::vector<MountedGuest> guests;
  for (const Json& each : message.at("guests")) {
    MountedGuest guest{each.at("source"), each.at("failure"),
                       each.at("directory").get<std::string>()};
    for (const Json& volume : each.at("volumes")) {
      guest.volumes.push_back({.name = volume.at("name"),
                               .content = {.type = volume.at("type"), .usage = ""},
                               .may_hold_files = volume.at("files"),
                               .tags = volume.at("tags"),
                               .is_mounted = volume.at("mounted"),
                               .driver_directory = volume.at("place"),
                               .note = volume.at("note")});
    }
    guests.push_back(std::move(guest));
  }
  return guests;
}

// Returns how many sources it has visited. That is none if several have failed together.
size_t visit_together(std::span<const StorageName> sources, const MountSettings& settings,
                      const std::function<void(const MountedGuest&)>& visit) {
  const std::filesystem::path directory = MountPoint::temporary_directory();
  const auto serve = [&](const Delegate::Reply& reply) {
    serve_mounted(
        {.settings = settings,
         .sources = {sources.begin(), sources.end()},
         .directory = directory,
         .report = [&](const std::vector<MountedGuest>& guests) { reply(message_of(guests)); }});
  };
  // A server that was killed has not cleaned up.
  const Delegate server(serve, [&] {
    if (const std::optional<MountPoint> point = MountPoint::find(directory)) point->remove();
  });
  std::vector<MountedGuest> guests;
  try {
    guests = guests_in(server.reply());
  } catch (const Error& error) {
    if (sources.size() == 1)
      guests.push_back(
          {sources.front().shown(), fmt::format("{}: {}", sources.front(), error.what())});
  }
  std::ranges::for_each(guests, visit);
  return guests.size();
}

}  // namespace

std::vector<FoundImage> backups_in(const StorageName& directory, const MountSettings& settings) {
  const Delegate surveyor([&](const Delegate::Reply& reply) {
    Runtime runtime(Aio::kThreads, settings.server.fixed.cache_size);
    OpenOptions options = settings.builder.finish_for_reading();
    options.servers = nullptr;
    Json list = Json::array();
    for (const FoundImage& image : Scheduler(runtime).run(images_in(directory, options)))
      list.push_back(
          {image.path.with_secrets(), image.name, image.time ? Json(*image.time) : Json()});
    reply({{"images", std::move(list)}});
  });
  const Json reply = surveyor.reply();
  std::vector<FoundImage> images;
  for (const Json& each : reply.at("images")) {
    FoundImage image{.path = each.at(0).get<std::string>(), .name = each.at(1)};
    if (!each.at(2).is_null()) image.time = each.at(2).get<int64_t>();
    // Proxmox keeps the backups of containers in the same directory, and they have no disks.
    if (!std::filesystem::path(image.name).filename().native().starts_with("vzdump-lxc-"))
      images.push_back(std::move(image));
  }
  std::ranges::stable_sort(images, {}, &FoundImage::time);
  return images;
}

void visit_mounted(std::span<const StorageName> sources, MountSettings settings,
                   const std::function<void(const MountedGuest&)>& visit) {
  settings.options.is_temporary = true;
  // One guest can bring the whole VM down, so each of the suspects then gets a VM of its own.
  size_t suspects = 0;
  while (!sources.empty()) {
    const size_t count = settings.options.is_isolated && suspects == 0
                             ? std::min(sources.size(), kMaxGuestsInVm)
                             : 1;
    const size_t visited = visit_together(sources.first(count), settings, visit);
    suspects = visited == 0 ? count : suspects - std::min(suspects, visited);
    sources = sources.subspan(visited);
  }
}

}  // namespace diskport
