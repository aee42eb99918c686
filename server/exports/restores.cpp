#include "server/exports/restores.h"

#include "formats/jobs/restore.h"
#include "io/base/log.h"
#include "server/exports/pool_job.h"

namespace diskport {

void Restores::start() {
  const std::vector<FileId> unfinished = pool_.unfinished_restores();
  std::erase_if(restores_, [&](const auto& each) {
    return !each.second.is_running && std::ranges::count(unfinished, each.first) == 0;
  });
  for (const FileId& file : unfinished) {
    Restore& restore = restores_[file];
    if (restore.is_running || Clock::now() < restore.next_try) continue;
    restore.is_running = true;
    Scheduler::current().spawn(supervise(file, restore));
  }
}

Task<> Restores::stop() {
  is_stopping_ = true;
  while (std::ranges::any_of(restores_, [](const auto& each) { return each.second.is_running; }))
    co_await job_ended_.wait();
  is_stopping_ = false;
}

Task<> Restores::supervise(FileId file, Restore& restore) {
  const auto work = [&] { Scheduler(runtime_).run(run(file, restore)); };
  co_await failure_of(offload(threads_, work));
  restore.is_running = false;
  job_ended_.notify_all();
}

Task<> Restores::run(FileId file, Restore& restore) {
  constexpr std::chrono::seconds kRetryInterval{10};
  std::string problem;
  try {
    co_await try_to_finish(file, restore);
    restore.entry.reset();
    co_return;
  } catch (const Error& error) {
    if (is_stopping_ || runtime_.is_stopping) co_return;
    const bool is_final = is_damage(error) || restore.is_cancelled;
    restore.next_try = is_final ? Clock::time_point::max() : Clock::now() + kRetryInterval;
    problem =
        fmt::format("{}{}", error.what(), is_final ? "" : "; the restore then goes on by itself");
  }
  if (restore.entry) restore.entry->note_problem(problem);
  if (std::exchange(restore.problem, problem) != problem) log::error("{}", problem);
}

Task<> Restores::try_to_finish(FileId file, Restore& restore) {
  std::optional<ImagePool::Custody> custody(co_await pool_.take_custody(file));
  const TopFile& top = *custody->image().top;
  if (!top.restoring) co_return;
  const std::string name = top.location->name();
  if (!restore.entry) {
    const auto cancel = [&restore] { restore.is_cancelled = true; };
    restore.entry.emplace(jobs_, JobState{"restore", 0, name, custody->image().identity(),
                                          JobState::kRestore, cancel});
  }
  restore.entry->note_problem("");
  const auto progress = [&](uint64_t done, uint64_t total) {
    if (is_stopping_ || restore.is_cancelled)
      fail(ECANCELED, "{}: its restore has been cancelled; it goes on at the server's next start",
           name);
    restore.entry->note_progress(done, total);
  };
  PoolJob job(pool_, *custody, top.options.restore_source->rate(), progress);
  custody.reset();
  co_await finish_restore(job, job.image());
  log::info("{}: its restore has ended, and it no longer needs its source", name);
}

}  // namespace diskport
