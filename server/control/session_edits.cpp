// The requests of a session that change an image.
#include <fmt/ranges.h>
#include <bit>
#include <thread>
#include "formats/commands/edit.h"
#include "io/base/log.h"
#include "server/control/channel.h"
#include "server/control/session.h"
#include "server/exports/pool_job.h"

namespace diskport::control {
namespace {

ImageEdit edit_in(const Json& request) {
  const ImageEdit edit{static_cast<ImageEdit::Kind>(number_in(request, "kind", ImageEdit::kRepair)),
                       text_in(request, "name"), number_in(request, "size")};
  const bool is_granularity = edit.size == 0 || (std::has_single_bit(edit.size) &&
                                                 edit.size >= kSectorSize && edit.size <= 2 * kGiB);
  if (edit.kind == ImageEdit::kAddBitmap && !is_granularity)
    fail(EINVAL, "the granularity is not valid");
  return edit;
}

Json json_of_check(const CheckResult& result) {
  return {{"corruptions", result.corruptions},
          {"leaks", result.leaks},
          {"corruptions-fixed", result.corruptions_fixed},
          {"leaks-fixed", result.leaks_fixed},
          {"messages", result.messages},
          {"bitmaps-in-use", result.bitmaps_in_use}};
}

// Returns the disk of the snapshot that the name or the ID stands for, or null if it has no export.
const Disk* disk_of_snapshot(const OpenedImage& image, const std::string& snapshot) {
  auto part = std::ranges::find(image.parts, "@" + snapshot, &PartDisk::name);
  if (part == image.parts.end())
    part = std::ranges::find(image.parts, snapshot, &PartDisk::snapshot_id);
  return part != image.parts.end() && !snapshot.empty() ? part->disk.get() : nullptr;
}

JobRequest job_in(const Json& request) {
  JobRequest job{
      .kind = static_cast<JobRequest::Kind>(number_in(request, "kind", JobRequest::kMove)),
      .rate = number_in(request, "rate"),
      .base = text_in(request, "base"),
      .target = text_in(request, "target"),
      .format = text_in(request, "format"),
      .overwrite = flag_in(request, "overwrite")};
  for (const Json& option : list_in(request, "options"))
    job.format_options[text_in(option, "key")] = text_in(option, "value");
  if (request.contains("passphrase"))
    job.passphrase = std::make_shared<Secret>(as_bytes(text_in(request, "passphrase")));
  if (job.rate != 0 && job.rate < kSectorSize) fail(EINVAL, "the rate is not valid");
  if (job.kind == JobRequest::kMove && !job.target.starts_with('/') && !protocol_of(job.target))
    fail(EINVAL, "the target is not valid");
  return job;
}

}  // namespace

Task<> Session::require_no_readers(const ImagePool::Custody& custody, const ImageEdit& edit) {
  const OpenedImage& image = custody.image();
  const bool needs_all = edit.changes_content();
  if (!needs_all && edit.kind != ImageEdit::kDeleteSnapshot) co_return;
  const std::vector<ClientState> clients = co_await host_.clients();
  std::vector<std::string> readers;
  for (const ClientState& client : clients) {
    if (client.image != image.identity() ||
        (!needs_all && client.disk != disk_of_snapshot(image, edit.name)))
      continue;
    if (client.is_own) fail(EBUSY, "it is attached; run `diskport detach` first");
    readers.push_back(fmt::format("{} (ID {}.{})", client.label, getpid(), client.id));
  }
  for (const JobState& job : jobs_.list()) {
    if (job.image == image.identity() && (needs_all || job.kind == JobState::kReadsSnapshot))
      readers.push_back(describe(job));
  }
  if (!readers.empty())
    fail(EBUSY, "it is in use by {}; stop those first, or {}", fmt::join(readers, ", "),
         Remedy::kDisconnect);
  // A client that has just left holds the image until its last flush has ended.
  constexpr int kMaxPauses = 500;
  for (int pauses = 0; needs_all && custody.is_leased(); ++pauses) {
    if (pauses == kMaxPauses) fail(EBUSY, "a client is still arriving or leaving; try again");
    std::this_thread::sleep_for(std::chrono::milliseconds(10));
  }
}

void Session::require_no_sole_editor(const OpenedImage& image) const {
  for (const JobState& job : jobs_.list()) {
    if (job.image == image.identity() && job.kind == JobState::kSoleEditor)
      fail(EBUSY, "it is in use by {}; wait for that, or {}", describe(job), Remedy::kDisconnect);
  }
}

Task<> Session::edit(const Json& request, Json& reply) {
  const ImageEdit wanted = edit_in(request);
  const std::string command = text_in(request, "command");
  EditResult result;
  {
    ImagePool::Custody custody = co_await host_.images().take_custody(text_in(request, "image"));
    require_no_sole_editor(custody.image());
    co_await require_no_readers(custody, wanted);
    const std::string name = custody.image().top->location->name();
    const Jobs::Entry job(jobs_, {command, process_, name});
    log::debug("{}: `diskport {}` with pid {} edits it", name, command, process_);
    co_await custody.change(
        [&](OpenedImage& image) { return assign(result, edit_in_use(image, wanted)); });
  }
  if (wanted.grows()) co_await host_.on_resized();
  reply = {
      {"format", result.format}, {"size", result.size}, {"repair", json_of_check(result.repair)}};
}

Task<> Session::require_sole_editor(const OpenedImage& image, const JobRequest& job) {
  require_no_sole_editor(image);
  for (const JobState& other : jobs_.list()) {
    if (other.image == image.identity() && other.kind == JobState::kReadsSnapshot)
      fail(EBUSY, "a snapshot of it is in use by {}; wait for that, or {}", describe(other),
           Remedy::kDisconnect);
  }
  const std::vector<ClientState> clients = co_await host_.clients();
  for (const ClientState& client : clients) {
    if (job.kind == JobRequest::kMove && client.image == image.identity() &&
        client.disk != image.parts.front().disk.get()) {
      fail(EBUSY,
           "its snapshots would stay behind, and {} (ID {}.{}) reads one; stop that first, or {}",
           client.label, getpid(), client.id, Remedy::kDisconnect);
    }
  }
}

Task<> Session::run(const Json& request) {
  using Clock = std::chrono::steady_clock;
  constexpr std::chrono::milliseconds kReportInterval{100};
  const JobRequest wanted = job_in(request);
  const std::string command = text_in(request, "command");
  const FileId file = text_in(request, "image");
  std::optional<ImagePool::Custody> custody(co_await host_.images().take_custody(file));
  co_await require_sole_editor(custody->image(), wanted);
  const std::string name = custody->image().top->location->name();
  Jobs::Entry entry(jobs_, {command, process_, name, custody->image().identity(),
                            JobState::kSoleEditor, hang_up_});
  Clock::time_point next_report;
  const auto progress = [&](uint64_t done, uint64_t total) {
    entry.note_progress(done, total);
    if (Clock::now() < next_report) return;
    next_report = Clock::now() + kReportInterval;
    if (!tell_({{"progress", done}, {"total", total}})) fail(ECANCELED, "it has been cancelled");
  };
  PoolJob job(host_.images(), *custody, wanted.rate, progress);
  custody.reset();
  const std::exception_ptr failure = co_await failure_of(run_job(job, job.image(), wanted));
  if (wanted.kind == JobRequest::kMove) co_await host_.on_moved(file);
  if (failure) std::rethrow_exception(failure);
  log::info("{}: `diskport {}` with pid {} has succeeded", name, command, process_);
}

}  // namespace diskport::control
