#include <fcntl.h>
#include <sys/socket.h>

#include "formats/commands/create.h"
#include "formats/image/locate.h"
#include "formats/image/registry.h"
#include "io/local/scratch_file.h"
#include "server/control/channel.h"
#include "server/control/session.h"
#include "tests/fuzz/targets.h"
#include "tests/support/helpers.h"

namespace diskport::test {
namespace {

class HostWithoutClients final : public control::Host {
 public:
  ImagePool& images() override { return pool_; }
  Jobs& jobs() override { return jobs_; }
  std::vector<SourceState> sources() override { return {}; }
  Task<std::vector<control::ClientState>> clients() override {
    co_return std::vector<control::ClientState>();
  }
  Task<> disconnect(uint64_t /*id*/) override { co_return; }
  Task<control::ReloadResult> reload() override { co_return control::ReloadResult(); }
  Task<> on_resized() override { co_return; }
  Task<> on_moved(FileId /*file*/) override { co_return; }
  Task<> begin_upgrade(UniqueFd /*report*/) override { co_return; }

 private:
  ImagePool pool_{Scheduler::current().runtime()};
  uint64_t last_id_ = 0;
  Jobs jobs_{[this] { return ++last_id_; }};
};

// A request for the image "it" is about the served one, whose real ID no input could guess.
Task<> answer_commands(control::Session& session, ConstBytes input, FileId image) {
  std::array<int, 2> ends{};
  if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK, 0, ends.data()) != 0) std::abort();
  const UniqueFd command(ends[0]);
  const UniqueFd server(ends[1]);
  send(command.get(), input.data(), input.size(), 0);
  control::Channel channel(server.get(), control::kMaxRequestSize);
  while (std::optional<Json> request = channel.receive()) {
    if (request->value("image", Json()) == "it") (*request)["image"] = image;
    // No input may name a file to be written.
    if (request->contains("target")) (*request)["target"] = "";
    UniqueFd scratch(fcntl(make_scratch_file_anywhere()->fd(), F_DUPFD_CLOEXEC, 0));
    const control::Session::Reply reply = co_await session.answer(*request, std::move(scratch));
    control::decode_message(control::encode_message(reply.message));
    // A command reads this much of any reply.
    control::throw_if_failure(*request, "image");
  }
}

}  // namespace

// The input is what a command sends. Whatever that is, the image must be sound afterwards.
Task<> fuzz_control(ConstBytes input) {
  const TemporaryDirectory directory;
  OpenOptions options;
  options.format = "qcow2";
  options.file.cache = CacheMode::kUnsafe;
  NewImage wanted;
  wanted.path = directory / "disk.qcow2";
  wanted.size = kMiB;
  co_await create_image(wanted, options);
  const LocationPtr location = locate(wanted.path);
  options.file.writable = options.selection.all_snapshots = true;

  HostWithoutClients host;
  const std::string source = "disk";
  const ImagePool::OpenRequest opening{*location, options, source};
  ImagePool::Lease lease = co_await host.images().acquire(opening);
  const ByteVector data(100 * kKiB, 'x');
  co_await lease->parts.front().disk->write(GuestOffset(0), data);
  lease.reset();

  control::Session session(host, 1, [] {}, [](const Json& /*progress*/) { return true; });
  const std::exception_ptr failure =
      co_await failure_of(answer_commands(session, input, location->id()));
  co_await session.close();
  const bool is_closed = co_await host.images().close_all();
  const std::shared_ptr<File> file = location->open({});
  const CheckResult result = co_await find_driver("qcow2")->check(*file, false);
  if (!is_closed || result.corruptions + result.leaks != 0) std::abort();
  if (failure) std::rethrow_exception(failure);
}

}  // namespace diskport::test
