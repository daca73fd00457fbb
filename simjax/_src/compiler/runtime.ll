; The native side of every call: XLA's handler, the threads, and Ctrl-C.
; `runtime.py` mirrors %Kernel, and supplies the functions that are declared here.

; digest, next in its list, run, finish, constants, memory of a thread, bytes of a partial result,
; least replications in a piece, most pieces, most helping threads
%Kernel = type { i64, ptr, ptr, ptr, ptr, i64, i64, i64, i64, i64 }
; kernel, arrays, strides, partial results, pieces in a row, pieces in all, the next piece,
; free seats for helpers, signals before it began, status, the count of signals that it watches
%Job = type { ptr, ptr, ptr, ptr, i64, i64, i64, i64, i32, i32, ptr }
; its lock, whether it sleeps on that, the next helper
%Helper = type { ptr, i64, ptr }

; A status is 0 for done, 1 for interrupted, 2 for out of memory and 3 for an unknown kernel.
@messages = constant [3 x [56 x i8]] [
  [56 x i8] c"A simjax kernel was interrupted.\00.......................",
  [56 x i8] c"A simjax kernel ran out of memory.\00.....................",
  [56 x i8] c"A simjax kernel is gone. Trace the function again.\00....."]

@kernels = global [256 x ptr] zeroinitializer ; lists, by the low byte of the digest
@calls = global i64 0 ; under way; while there are any, no kernel is freed
@helpers = global ptr null
@job = global ptr null ; the one job that has the helpers
@taken = global i64 0
@announced = global i64 0 ; jobs so far
@helping = global i64 0 ; helpers that may be looking at @job
@signals = global i32 0
@old_signals = global i32 0 ; as that count stood a moment ago
@attended = global i32 0 ; calls of XLA's code that simjax itself waits for
@python_handler = global ptr null

declare ptr @simjax_malloc(i64)
declare void @simjax_free(ptr)
declare i32 @simjax_acquire(ptr, i32)
declare void @simjax_release(ptr)
declare i32 @simjax_yield()
declare ptr @simjax_getsig(i32)
declare ptr @simjax_setsig(i32, ptr)
declare i64 @llvm.smax.i64(i64, i64)
declare i64 @llvm.smin.i64(i64, i64)

define private ptr @word(ptr %base, i64 %place) {
  %at = getelementptr ptr, ptr %base, i64 %place
  %found = load ptr, ptr %at, align 4
  ret ptr %found
}

define private i64 @number(ptr %base, i64 %place) {
  %at = getelementptr i64, ptr %base, i64 %place
  %found = load i64, ptr %at, align 4
  ret i64 %found
}

; Counts a Ctrl-C, which running kernels see, and hands it on to Python.
define void @on_signal(i32 %signal, ptr %details, ptr %context) {
  atomicrmw add ptr @signals, i32 1 seq_cst
  %python = load ptr, ptr @python_handler
  call void %python(i32 %signal, ptr %details, ptr %context)
  ret void
}

; Python sets its handler anew at each `signal.signal`. Any handler but the first seen is left alone.
define void @watch_signals() {
  %now = call ptr @simjax_getsig(i32 2)
  %code = ptrtoint ptr %now to i64
  %is_function = icmp sgt i64 %code, 4096
  br i1 %is_function, label %compare, label %done
compare:
  cmpxchg ptr @python_handler, ptr null, ptr %now seq_cst seq_cst
  %python = load ptr, ptr @python_handler
  %same = icmp eq ptr %now, %python
  br i1 %same, label %wrap, label %done
wrap:
  call ptr @simjax_setsig(i32 2, ptr @on_signal)
  br label %done
done:
  ret void
}

; Calls `run` or `finish` for one piece.
define private i32 @enter(ptr %job, i64 %entry, i64 %unit, ptr %memory) {
  %all = load %Job, ptr %job
  %kernel = extractvalue %Job %all, 0
  %arrays = extractvalue %Job %all, 1
  %strides = extractvalue %Job %all, 2
  %partials = extractvalue %Job %all, 3
  %pieces = extractvalue %Job %all, 4
  %before = extractvalue %Job %all, 8
  %watched = extractvalue %Job %all, 10
  %function = call ptr @word(ptr %kernel, i64 %entry)
  %constants = call ptr @word(ptr %kernel, i64 4)
  %bytes = call i64 @number(ptr %kernel, i64 6)
  %row = udiv i64 %unit, %pieces
  %first = mul i64 %row, %pieces
  %offset = mul i64 %first, %bytes
  %own = getelementptr i8, ptr %partials, i64 %offset
  %piece = sub i64 %unit, %first
  %piece.32 = trunc i64 %piece to i32
  %pieces.32 = trunc i64 %pieces to i32
  %status = call i32 %function(ptr %arrays, ptr %strides, i64 %row, ptr %constants, ptr %memory,
    ptr %own, i32 %piece.32, i32 %pieces.32, ptr %watched, i32 %before, ptr @call)
  ret i32 %status
}

; Takes pieces until none is left. Returns false if this thread has no memory for them.
define private i1 @take_pieces(ptr %job) {
start:
  %kernel = load ptr, ptr %job
  %total = call i64 @number(ptr %job, i64 5)
  %next = getelementptr %Job, ptr %job, i64 0, i32 6
  %status = getelementptr %Job, ptr %job, i64 0, i32 9
  %bytes = call i64 @number(ptr %kernel, i64 5)
  %padded = add i64 %bytes, 64
  %raw = call ptr @simjax_malloc(i64 %padded)
  %address = ptrtoint ptr %raw to i64
  %negated = sub i64 0, %address
  %skip = and i64 %negated, 63
  %memory = getelementptr i8, ptr %raw, i64 %skip
  %has_memory = icmp ne ptr %raw, null
  %mode = call i64 @flush_subnormals()
  br i1 %has_memory, label %take, label %done
take:
  %unit = atomicrmw add ptr %next, i64 1 seq_cst
  %left = icmp slt i64 %unit, %total
  br i1 %left, label %run, label %done
run:
  %stopped = call i32 @enter(ptr %job, i64 2, i64 %unit, ptr %memory)
  %goes_on = icmp eq i32 %stopped, 0
  br i1 %goes_on, label %take, label %interrupted
interrupted:
  store atomic i32 %stopped, ptr %status seq_cst, align 4
  br label %done
done:
  call void @set_mode(i64 %mode)
  call void @simjax_free(ptr %raw)
  ret i1 %has_memory
}

; A helper thread. It stays awake for a moment after a job, since a search's next step comes soon.
define void @help(ptr %helper) {
start:
  %lock = load ptr, ptr %helper
  %asleep = getelementptr %Helper, ptr %helper, i64 0, i32 1
  br label %look
look:
  %seen = phi i64 [0, %start], [%seen, %pause], [%latest, %leave], [%seen, %doze], [%seen, %sleep]
  %looks = phi i64 [0, %start], [%more, %pause], [0, %leave], [0, %doze], [0, %sleep]
  %latest = load atomic i64, ptr @announced seq_cst, align 8
  %is_new = icmp ne i64 %latest, %seen
  br i1 %is_new, label %join, label %pause
pause:
  call i32 @simjax_yield()
  %more = add i64 %looks, 1
  %patient = icmp slt i64 %more, 1000
  br i1 %patient, label %look, label %tire
tire:
  store atomic i64 1, ptr %asleep seq_cst, align 8
  %last = load atomic i64, ptr @announced seq_cst, align 8
  %missed = icmp ne i64 %last, %seen
  br i1 %missed, label %doze, label %sleep
doze: ; whoever clears the flag first decides whether the lock is released
  %was = atomicrmw xchg ptr %asleep, i64 0 seq_cst
  %unwoken = icmp eq i64 %was, 1
  br i1 %unwoken, label %look, label %sleep
sleep:
  call i32 @simjax_acquire(ptr %lock, i32 1)
  br label %look
join:
  atomicrmw add ptr @helping, i64 1 seq_cst
  %job = load atomic ptr, ptr @job seq_cst, align 8
  %is_open = icmp ne ptr %job, null
  br i1 %is_open, label %sit, label %leave
sit:
  %seats = getelementptr %Job, ptr %job, i64 0, i32 7
  %free = atomicrmw sub ptr %seats, i64 1 seq_cst
  %seated = icmp sgt i64 %free, 0
  br i1 %seated, label %work, label %leave
work:
  call i1 @take_pieces(ptr %job)
  br label %leave
leave:
  atomicrmw sub ptr @helping, i64 1 seq_cst
  br label %look
}

; Takes a job's pieces with so many helpers; or alone, if another job has them.
define private i1 @share(ptr %job, i64 %wanted) {
start:
  %pays = icmp sgt i64 %wanted, 0
  br i1 %pays, label %ask, label %alone
ask:
  %busy = atomicrmw xchg ptr @taken, i64 1 seq_cst
  %is_free = icmp eq i64 %busy, 0
  br i1 %is_free, label %announce, label %alone
alone:
  %own = call i1 @take_pieces(ptr %job)
  ret i1 %own
announce:
  store atomic ptr %job, ptr @job seq_cst, align 8
  atomicrmw add ptr @announced, i64 1 seq_cst
  %first = load atomic ptr, ptr @helpers seq_cst, align 8
  br label %each
each:
  %helper = phi ptr [%first, %announce], [%following, %onward]
  %left = phi i64 [%wanted, %announce], [%fewer, %onward]
  %exists = icmp ne ptr %helper, null
  %needed = icmp sgt i64 %left, 0
  %both = and i1 %exists, %needed
  br i1 %both, label %nudge, label %work
nudge:
  %asleep = getelementptr %Helper, ptr %helper, i64 0, i32 1
  %was = atomicrmw xchg ptr %asleep, i64 0 seq_cst
  %sleeps = icmp eq i64 %was, 1
  br i1 %sleeps, label %wake, label %onward
wake:
  %lock = load ptr, ptr %helper
  call void @simjax_release(ptr %lock)
  br label %onward
onward:
  %following = call ptr @word(ptr %helper, i64 2)
  %fewer = sub i64 %left, 1
  br label %each
work:
  %worked = call i1 @take_pieces(ptr %job)
  store atomic ptr null, ptr @job seq_cst, align 8
  br label %check
check:
  %inside = load atomic i64, ptr @helping seq_cst, align 8
  %all_left = icmp eq i64 %inside, 0
  br i1 %all_left, label %done, label %wait
wait:
  call i32 @simjax_yield()
  br label %check
done:
  store atomic i64 0, ptr @taken seq_cst, align 8
  ret i1 %worked
}

; Runs a kernel on each of some rows, and returns the status. A row's arrays lie a stride on from
; those of the row before, and the first holds its number of replications. The pieces follow from
; those numbers alone, so the results do not depend on the threads.
define i32 @launch(ptr %kernel, ptr %arrays, ptr %strides, i64 %rows, ptr %watched, i32 %before) {
start:
  %job = alloca %Job
  %counts = load ptr, ptr %arrays
  %stride = call i64 @number(ptr %strides, i64 0)
  br label %count
count:
  %row = phi i64 [0, %start], [%next_row, %count]
  %sum = phi i64 [0, %start], [%all, %count]
  %offset = mul i64 %row, %stride
  %at = getelementptr i8, ptr %counts, i64 %offset
  %n.32 = load i32, ptr %at
  %n = sext i32 %n.32 to i64
  %all = add i64 %sum, %n
  %next_row = add i64 %row, 1
  %more = icmp slt i64 %next_row, %rows
  br i1 %more, label %count, label %plan
plan:
  %bytes = call i64 @number(ptr %kernel, i64 6)
  %grain = call i64 @number(ptr %kernel, i64 7)
  %most = call i64 @number(ptr %kernel, i64 8)
  %threads = call i64 @number(ptr %kernel, i64 9)
  %grains = sdiv i64 %all, %grain
  %capped = call i64 @llvm.smin.i64(i64 %grains, i64 %most)
  %in_row = sdiv i64 %capped, %rows
  %pieces = call i64 @llvm.smax.i64(i64 %in_row, i64 1)
  %total = mul i64 %pieces, %rows
  %useful = call i64 @llvm.smin.i64(i64 %grains, i64 %total)
  %others = sub i64 %useful, 1
  %wanted = call i64 @llvm.smin.i64(i64 %others, i64 %threads)
  %size = mul i64 %total, %bytes
  %partials = call ptr @simjax_malloc(i64 %size)
  %job.0 = insertvalue %Job zeroinitializer, ptr %kernel, 0
  %job.1 = insertvalue %Job %job.0, ptr %arrays, 1
  %job.2 = insertvalue %Job %job.1, ptr %strides, 2
  %job.3 = insertvalue %Job %job.2, ptr %partials, 3
  %job.4 = insertvalue %Job %job.3, i64 %pieces, 4
  %job.5 = insertvalue %Job %job.4, i64 %total, 5
  %job.7 = insertvalue %Job %job.5, i64 %wanted, 7
  %job.8 = insertvalue %Job %job.7, i32 %before, 8
  %job.10 = insertvalue %Job %job.8, ptr %watched, 10
  store %Job %job.10, ptr %job
  %has_memory = icmp ne ptr %partials, null
  br i1 %has_memory, label %run, label %done
run:
  %ran = call i1 @share(ptr %job, i64 %wanted)
  %status.at = getelementptr %Job, ptr %job, i64 0, i32 9
  %seen = load atomic i32, ptr %status.at seq_cst, align 4
  %status = select i1 %ran, i32 %seen, i32 2
  %sound = icmp eq i32 %status, 0
  br i1 %sound, label %finish, label %done
finish:
  %unit = phi i64 [0, %run], [%next_unit, %finish]
  %stopped = call i32 @enter(ptr %job, i64 3, i64 %unit, ptr null)
  %next_unit = add i64 %unit, %pieces
  %rows_left = icmp slt i64 %next_unit, %total
  %unstopped = icmp eq i32 %stopped, 0
  %again = and i1 %rows_left, %unstopped
  br i1 %again, label %finish, label %done
done:
  %result = phi i32 [2, %plan], [%status, %run], [%stopped, %finish]
  call void @simjax_free(ptr %partials)
  ret i32 %result
}

define private ptr @find(i64 %digest) {
start:
  %list = and i64 %digest, 255
  %first = call ptr @word(ptr @kernels, i64 %list)
  br label %each
each:
  %kernel = phi ptr [%first, %start], [%following, %compare]
  %ended = icmp eq ptr %kernel, null
  br i1 %ended, label %done, label %compare
compare:
  %own = load i64, ptr %kernel
  %following = call ptr @word(ptr %kernel, i64 1)
  %same = icmp eq i64 %own, %digest
  br i1 %same, label %done, label %each
done:
  ret ptr %kernel
}

; Launches the kernel that the first array names. That holds its digest, the rows, and the strides
; of the other arrays.
define i32 @call(ptr %arrays, ptr %watched, i32 %before) {
start:
  %header = load ptr, ptr %arrays
  %digest = call i64 @number(ptr %header, i64 0)
  %kernel = call ptr @find(i64 %digest)
  %is_gone = icmp eq ptr %kernel, null
  br i1 %is_gone, label %gone, label %run
gone:
  ret i32 3
run:
  %rows = call i64 @number(ptr %header, i64 1)
  %strides = getelementptr i64, ptr %header, i64 2
  %rest = getelementptr ptr, ptr %arrays, i64 1
  %status = call i32 @launch(ptr %kernel, ptr %rest, ptr %strides, i64 %rows, ptr %watched,
    i32 %before)
  ret i32 %status
}

; Python's way in, for one row.
define i32 @start(ptr %kernel, ptr %arrays, ptr %strides) {
  %before = load atomic i32, ptr @signals seq_cst, align 4
  call void @watch_signals()
  atomicrmw add ptr @calls, i64 1 seq_cst
  %status = call i32 @launch(ptr %kernel, ptr %arrays, ptr %strides, i64 1, ptr @signals,
    i32 %before)
  atomicrmw sub ptr @calls, i64 1 seq_cst
  ret i32 %status
}

; Writes the signals so far to the second array. It is interrupted if the first holds fewer.
define private i32 @count_signals(ptr %arrays, ptr %watched) {
start:
  %given = call ptr @word(ptr %arrays, i64 0)
  %result = call ptr @word(ptr %arrays, i64 1)
  %most = load i32, ptr %given
  %now = load atomic i32, ptr @signals seq_cst, align 4
  store i32 %now, ptr %result
  %is_first = icmp eq i32 %most, 2147483647
  br i1 %is_first, label %watch, label %compare
watch:
  call void @watch_signals()
  br label %compare
compare:
  %seen = load atomic i32, ptr %watched seq_cst, align 4
  %stopped = icmp sgt i32 %seen, %most
  %status = zext i1 %stopped to i32
  ret i32 %status
}

; The one handler that XLA knows. It hands its operands and results to @call, or for the digest 0
; to @count_signals. Places in XLA's records are counted in words, and are those of its
; ffi/api/c_api.h.
define ptr @handle(ptr %frame) {
start:
  %extension = call ptr @word(ptr %frame, i64 1)
  %is_plain = icmp eq ptr %extension, null
  br i1 %is_plain, label %gather, label %extended
extended:
  %kind.at = getelementptr ptr, ptr %extension, i64 1
  %kind = load i32, ptr %kind.at
  %asks_version = icmp eq i32 %kind, 1
  br i1 %asks_version, label %version, label %gather
version:
  %metadata = call ptr @word(ptr %extension, i64 3)
  %version.at = getelementptr ptr, ptr %metadata, i64 3
  store <2 x i32> <i32 0, i32 3>, ptr %version.at, align 4
  ret ptr null
gather:
  %operand_count = call i64 @number(ptr %frame, i64 7)
  %operands = call ptr @word(ptr %frame, i64 9)
  %result_count = call i64 @number(ptr %frame, i64 12)
  %results = call ptr @word(ptr %frame, i64 14)
  %count = add i64 %operand_count, %result_count
  %arrays = alloca ptr, i64 %count
  br label %each
each:
  %place = phi i64 [0, %gather], [%following, %each]
  %is_operand = icmp slt i64 %place, %operand_count
  %past = sub i64 %place, %operand_count
  %list = select i1 %is_operand, ptr %operands, ptr %results
  %own = select i1 %is_operand, i64 %place, i64 %past
  %buffer = call ptr @word(ptr %list, i64 %own)
  %data = call ptr @word(ptr %buffer, i64 3)
  %slot = getelementptr ptr, ptr %arrays, i64 %place
  store ptr %data, ptr %slot
  %following = add i64 %place, 1
  %more = icmp slt i64 %following, %count
  br i1 %more, label %each, label %look
look:
  %header = load ptr, ptr %arrays
  %digest = call i64 @number(ptr %header, i64 0)
  %rest = getelementptr ptr, ptr %arrays, i64 1
  ; In a user's own code a stop is an error of XLA's, so a short call is left to finish.
  %waiting = load atomic i32, ptr @attended seq_cst, align 4
  %is_ours = icmp ne i32 %waiting, 0
  %watched = select i1 %is_ours, ptr @signals, ptr @old_signals
  atomicrmw add ptr @calls, i64 1 seq_cst
  %only_counts = icmp eq i64 %digest, 0
  br i1 %only_counts, label %signals, label %search
signals:
  %counted = call i32 @count_signals(ptr %rest, ptr %watched)
  br label %ended
search:
  br i1 %is_ours, label %run, label %watch
watch: ; a system call, which simjax makes only once for a call of its own
  call void @watch_signals()
  br label %run
run:
  %before = load atomic i32, ptr @signals seq_cst, align 4
  %launched = call i32 @call(ptr %arrays, ptr %watched, i32 %before)
  br label %ended
ended:
  %status = phi i32 [%counted, %signals], [%launched, %run]
  atomicrmw sub ptr @calls, i64 1 seq_cst
  %sound = icmp eq i32 %status, 0
  br i1 %sound, label %done, label %fail
done:
  ret ptr null
fail:
  %number = sub i32 %status, 1
  %message = getelementptr [56 x i8], ptr @messages, i32 %number
  %request = alloca { i64, ptr, ptr, i32 }
  %filled = insertvalue { i64, ptr, ptr, i32 } { i64 32, ptr null, ptr null, i32 10 }, ptr %message, 2
  store { i64, ptr, ptr, i32 } %filled, ptr %request
  %api = call ptr @word(ptr %frame, i64 2)
  %create = call ptr @word(ptr %api, i64 6)
  %error = call ptr %create(ptr %request)
  ret ptr %error
}
