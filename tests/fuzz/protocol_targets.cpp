#include "formats/image/registry.h"
#include "io/async/runtime.h"
#include "server/nbd/handshake.h"
#include "server/nbd/transmission.h"
#include "tests/fuzz/targets.h"
#include "tests/support/memory_file.h"

namespace diskport::test {
namespace {

// A client that sends a fixed script, a varying number of bytes at a time, and accepts every
// reply. It also stands in for the server's list of exports.
class ScriptedClient final : public Transport, public nbd::HandshakePeer {
 public:
  explicit ScriptedClient(ConstBytes script) : script_(script) {}

  Task<size_t> receive_some(Bytes into) override {
    const size_t size = std::min({into.size(), script_.size(), 1 + (script_.size() % 97)});
    copy_bytes(script_.first(size), into);
    script_ = script_.subspan(size);
    taken_ += size;
    co_return size;
  }

  // Copies every byte, so that the sanitizers notice a reply that points to invalid memory.
  Task<> send(std::span<iovec> fragments, More /*more*/) override {
    for (const iovec& part : fragments)
      last_part_.assign(static_cast<const char*>(part.iov_base), part.iov_len);
    co_return;
  }

  void abort() override { script_ = {}; }
  bool is_aborted() const override { return false; }
  // It hangs up near the end of its script, like a client that does not wait for its last replies.
  bool has_hung_up() const override { return script_.size() < 200; }
  uint64_t bytes_taken() const override { return taken_; }
  uint64_t bytes_arrived() const override { return taken_ + script_.size(); }
  Transport& transport() override { return *this; }
  Task<> start_tls() override { co_return; }

  Task<std::vector<ExportInfo>> list() override { co_return std::vector<ExportInfo>(2); }

  Task<std::optional<ExportInfo>> describe(std::string name) override {
    const std::optional<Export> found = co_await open(std::move(name));
    co_return std::optional<ExportInfo>(found);
  }

  // The name's length decides whether the export fails to open, is missing, or opens.
  Task<std::optional<Export>> open(std::string name) override {
    if (name.size() == 1) fail(name[0], "cannot open it");
    if (name.size() > 4) co_return std::nullopt;
    Export found;
    found.name = name;
    found.options.allocation_depth = true;
    found.bitmaps["b"] = std::make_shared<DirtyBitmap>(kMiB, kSectorSize);
    co_return found;
  }

 private:
  ConstBytes script_;
  uint64_t taken_ = 0;
  std::string last_part_;
};

}  // namespace

Task<> fuzz_negotiation(ConstBytes input) {
  ScriptedClient client(input);
  const nbd::Negotiator::Policy policy{.tls = static_cast<TlsMode>(input.size() % 3)};
  co_await nbd::handshake(client, policy);
}

// The first byte chooses what was negotiated, and whether memory is short. The rest is what the
// client sends. Whatever that is, the image must have no corruption or leak afterwards.
Task<> fuzz_transmission(ConstBytes input) {
  if (input.empty()) co_return;
  const auto is_chosen = [choices = input[0]](int bit) { return ((choices >> bit) & 1) != 0; };
  Cache& cache = Scheduler::current().runtime().cache;
  const Driver& driver = *find_driver("qcow2");
  const ImageFiles files{.file = std::make_shared<MemoryFile>(ByteVector(), 400 * kKiB)};
  const OpenContext context{.cache = cache, .mode = {.writable = true}};
  CreateOptions create_options;
  create_options.size = 300 * kKiB;
  create_options.format_options["cluster_size"] = "2k";
  co_await driver.create(*files.file, create_options);
  const OpenedParts opened = co_await driver.open(files, context);

  nbd::Session session;
  Export& target = session.target;
  target.disk = std::make_shared<Disk>(BackingChain(
      std::vector<std::shared_ptr<Layer>>(1, opened.parts[0].layer), create_options.size));
  target.options.offset = is_chosen(0) ? 1000 : 0;
  target.options.discard = is_chosen(1);
  target.options.detect_zeroes = is_chosen(2) ? DetectZeroes::kOn : DetectZeroes::kOff;
  target.options.allocation_depth = true;
  target.size = create_options.size - target.options.offset;
  target.is_writable = !is_chosen(3);
  target.bitmaps["b"] = std::make_shared<DirtyBitmap>(create_options.size, kSectorSize);
  if (is_chosen(4)) session.framing = nbd::Framing::kStructured;
  if (is_chosen(6)) session.framing = nbd::Framing::kExtended;
  if (session.framing != nbd::Framing::kSimple)
    session.contexts = nbd::match_contexts(target, {}, true);

  ScriptedClient client(input.subspan(1));
  nbd::SharedBudget budget(cache, is_chosen(5) ? 0 : kMiB);
  PipePool pipes;
  ExportStatistics statistics;
  nbd::Transmission transmission(client, session, "client", budget, pipes, &statistics);
  co_await failure_of(transmission.run());
  co_await target.disk->close();
  const CheckResult result = co_await driver.check(*files.file, false);
  if (result.corruptions + result.leaks != 0) std::abort();
}

}  // namespace diskport::test
