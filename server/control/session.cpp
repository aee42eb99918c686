#include "server/control/session.h"

#include <fcntl.h>
#include <fmt/ranges.h>
#include <sys/stat.h>

#include <thread>

#include "formats/commands/edit.h"
#include "io/base/log.h"
#include "io/local/host_file.h"
#include "io/local/reserve_keeper.h"
#include "server/control/channel.h"

namespace diskport::control {
namespace {

// A reply has at most this many extents. The command asks again for the rest.
constexpr size_t kMaxExtents = 4096;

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

Json json_of_view(const Freezing& freezing) {
  const OpenedImage& image = *freezing.image;
  return {{"size", freezing.view->size()},
          {"format", image.driver->name()},
          {"files", image.files},
          {"is-secret", image.is_secret},
          {"snapshots", image.extras.snapshots},
          {"bitmaps", image.extras.bitmaps},
          {"beyond-bitmaps", image.beyond_bitmaps},
          {"follows-bitmap", freezing.follows_bitmap}};
}

// Returns the disk of the snapshot that the name or the ID stands for, or null if it has no export.
const Disk* disk_of_snapshot(const OpenedImage& image, const std::string& snapshot) {
  auto part = std::ranges::find(image.parts, "@" + snapshot, &PartDisk::name);
  if (part == image.parts.end())
    part = std::ranges::find(image.parts, snapshot, &PartDisk::snapshot_id);
  return part != image.parts.end() && !snapshot.empty() ? part->disk.get() : nullptr;
}

}  // namespace

Task<Session::Reply> Session::answer(const Json& request, UniqueFd descriptor) {
  Reply reply;
  try {
    co_await dispatch(request, std::move(descriptor), reply);
  } catch (const Error& error) {
    reply = {reply_for(error)};
  }
  co_return reply;
}

Task<> Session::dispatch(const Json& request, UniqueFd descriptor, Reply& reply) {
  if (number_in(request, "version") != kVersion)
    fail(EPROTO, "its server runs another version of diskport; restart that");
  const std::string kind = text_in(request, "request");
  if (kind == "read") co_return co_await read(view_in(request), request, reply.payload);
  if (kind == "status") co_return co_await status(view_in(request), request, reply.message);
  if (kind == "changes") co_return changes(view_in(request), request, reply.message);
  if (kind == "close") co_return co_await close_view(view_in(request));
  if (kind == "prepare") co_return prepare(request, std::move(descriptor));
  if (kind == "freeze") co_return co_await freeze_all(reply.message);
  if (kind == "edit") co_return co_await edit(request, reply.message);
  if (kind == "list") co_return co_await list(reply.message);
  if (kind == "disconnect") co_return co_await disconnect(number_in(request, "id"));
  if (kind == "reload") co_return co_await reload(reply.message);
  if (kind != "find") fail(EPROTO, "the server knows no such request");
  reply.message["is-writing"] = host_.images().is_writing(text_in(request, "image"));
}

Task<> Session::list(Json& reply) {
  const std::vector<ClientState> clients = co_await host_.clients();
  reply = {{"exports", Json::array()}, {"clients", Json::array()}, {"jobs", Json::array()}};
  for (const SourceState& source : host_.sources())
    reply["exports"].push_back(
        {{"name", source.name}, {"path", source.path}, {"failure", source.failure}});
  for (const ClientState& client : clients) {
    reply["clients"].push_back({{"id", client.id},
                                {"peer", client.label},
                                {"export", client.export_name},
                                {"writable", client.is_writable},
                                {"is-own", client.is_own},
                                {"since", client.since.time_since_epoch().count()}});
  }
  for (const Jobs::Job& job : jobs_.list()) {
    reply["jobs"].push_back({{"id", job.id},
                             {"command", job.command},
                             {"process", job.process},
                             {"image", job.image_name},
                             {"done", job.done},
                             {"total", job.total}});
  }
}

Task<> Session::disconnect(uint64_t id) {
  if (jobs_.cancel(id)) co_return;
  const std::vector<ClientState> clients = co_await host_.clients();
  const auto client = std::ranges::find(clients, id, &ClientState::id);
  if (client == clients.end())
    fail(ENOENT,
         "there is no such client, and no such job that can be cancelled; see `diskport list`");
  if (client->is_own) fail(EPERM, "it is part of an attached device; use `diskport detach`");
  co_await host_.disconnect(id);
}

Task<> Session::reload(Json& reply) {
  const ReloadResult result = co_await host_.reload();
  reply = {{"errors", result.errors}, {"warnings", result.warnings}};
}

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
  for (const Jobs::Job& job : jobs_.list()) {
    if (job.image == image.identity() && (needs_all || job.reads_snapshot))
      readers.push_back(
          fmt::format("{} with pid {} (ID {}.{})", job.command, job.process, getpid(), job.id));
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

Task<> Session::edit(const Json& request, Json& reply) {
  const ImageEdit wanted = edit_in(request);
  const std::string command = text_in(request, "command");
  EditResult result;
  {
    ImagePool::Custody custody = co_await host_.images().take_custody(text_in(request, "image"));
    co_await require_no_readers(custody, wanted);
    OpenedImage image = custody.image();
    const std::string& name = image.parts.front().disk->name();
    const Jobs::Entry job(jobs_, {host_.new_id(), command, process_, name});
    log::debug("{}: `diskport {}` with pid {} edits it", name, command, process_);
    const std::exception_ptr failure =
        co_await failure_of(assign(result, edit_in_use(image, wanted)));
    if (image.is_broken)
      log::error("{}: it cannot be opened again after an edit, so its clients get errors", name);
    custody.update(std::move(image));
    if (failure) std::rethrow_exception(failure);
  }
  if (wanted.grows()) co_await host_.on_resized();
  reply = {
      {"format", result.format}, {"size", result.size}, {"repair", json_of_check(result.repair)}};
}

void Session::prepare(const Json& request, UniqueFd scratch) {
  View view{.file = text_in(request, "image"),
            .command = text_in(request, "command"),
            .request = {flag_in(request, "of-file"), text_in(request, "snapshot"),
                        text_in(request, "bitmap")},
            .scratch = nullptr};
  if (is_frozen_ || views_.size() == kMaxViews)
    fail(E2BIG, "one command can read at most {} images of a server; split it", kMaxViews);
  if (std::ranges::count(views_, view.file, &View::file) != 0)
    fail(EINVAL, "it is given twice; leave one out");
  if (struct stat status{};
      fstat(scratch.get(), &status) != 0 || !S_ISREG(status.st_mode) || status.st_size != 0)
    fail(EMFILE, "its server has not got the scratch file; raise its limit on open files");
  UniqueFd place(fcntl(scratch.get(), F_DUPFD_CLOEXEC, 0));
  view.scratch = std::make_shared<ReserveKeeper>(
      std::make_shared<HostFile>(std::move(scratch), text_in(request, "scratch"),
                                 HostFile::Syncs::kIgnored),
      std::move(place), std::string(words_for(Remedy::kOtherScratchDirectory)));
  views_.push_back(std::move(view));
}

Task<> Session::freeze_all(Json& reply) {
  if (std::exchange(is_frozen_, true)) fail(EPROTO, "the views are frozen already");
  // All sessions take images in the same order, so that none waits for another in a circle.
  std::map<FileId, std::optional<ImagePool::Custody>> custodies;
  for (const View& view : views_) custodies[view.file];
  for (auto& entry : custodies)
    entry.second.emplace(co_await host_.images().take_custody(entry.first));
  std::vector<Freezing> freezings;
  for (View& view : views_)
    freezings.push_back({&custodies[view.file]->image(), view.request, std::move(view.scratch)});
  co_await freeze(freezings);

  reply["views"] = Json::array();
  for (size_t index = 0; index < views_.size(); ++index) {
    View& view = views_[index];
    view.image = custodies[view.file]->lease();
    view.frozen = freezings[index].view;
    view.job = std::make_unique<Jobs::Entry>(
        jobs_, Jobs::Job{.id = host_.new_id(),
                         .command = view.command,
                         .process = process_,
                         .image_name = view.image->parts.front().disk->name(),
                         .image = view.image->identity(),
                         .reads_snapshot = !view.request.snapshot.empty(),
                         .cancel = hang_up_});
    reply["views"].push_back(json_of_view(freezings[index]));
  }
}

Session::View& Session::view_in(const Json& request) {
  const uint64_t index = number_in(request, "view");
  if (index >= views_.size() || !views_[index].frozen) fail(EPROTO, "there is no such view");
  return views_[index];
}

Task<> Session::read(View& view, const Json& request, Buffer& payload) {
  const Json& ranges = list_in(request, "ranges");
  uint64_t length = 0;
  for (const Json& range : ranges) length += number_in(range, "length", kMaxReadSize);
  if (ranges.size() > kMaxRanges || length > kMaxReadSize) fail(EPROTO, "the read is too large");
  view.job->note_progress(number_in(request, "done"), number_in(request, "total"));
  co_await view.frozen->release_before(GuestOffset(number_in(request, "wanted-from")));

  payload = Buffer(length);
  std::vector<Task<>> reads;
  Bytes room = payload.bytes();
  for (const Json& range : ranges) {
    const Bytes into = room.first(number_in(range, "length"));
    reads.push_back(view.frozen->read(GuestOffset(number_in(range, "offset")), into));
    room = room.subspan(into.size());
  }
  co_await when_all(reads);
}

// The lengths are those of data and of zeros in turn, so the first may be 0.
Task<> Session::status(View& view, const Json& request, Json& reply) {
  const std::vector<BlockStatus> entries = co_await view.frozen->status(
      GuestOffset(number_in(request, "offset")), number_in(request, "length"), kMaxExtents);
  std::vector<uint64_t> lengths(1);
  for (const BlockStatus& entry : entries) {
    if (entry.is_zero != (lengths.size() % 2 == 0)) lengths.push_back(0);
    lengths.back() += entry.length;
  }
  reply["lengths"] = lengths;
}

// The lengths are those of dirty and of clean extents in turn, so the first may be 0.
void Session::changes(const View& view, const Json& request, Json& reply) {
  const uint64_t size = view.frozen->size();
  std::vector<uint64_t> lengths;
  for (uint64_t offset = number_in(request, "offset");
       offset < size && lengths.size() < kMaxExtents;) {
    const DirtyBitmap::Extent extent =
        view.frozen->wanted().extent_at(GuestOffset(offset), size - offset);
    if (lengths.empty() && !extent.is_dirty) lengths.push_back(0);
    lengths.push_back(extent.length);
    offset += extent.length;
  }
  reply["lengths"] = lengths;
}

// A change of the disk may be the last to hold the view, and must not be the one to free its store.
Task<> Session::close_view(View& view) {
  const Error closed(ECANCELED, "the view has been closed");
  if (view.frozen) co_await view.frozen->abandon(closed);
  view.frozen.reset();
  view.job.reset();
  view.image.reset();
}

Task<> Session::close() {
  for (View& view : views_) co_await close_view(view);
}

}  // namespace diskport::control
